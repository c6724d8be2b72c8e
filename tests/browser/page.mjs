// Drives the status page of `ruinwatch demo` in Chromium. `scripts/check-page` runs it.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createRequire } from "node:module";

const [binary, modules, screenshot] = process.argv.slice(2);
const { chromium } = createRequire(`${modules}/`)("playwright-core");

const demo = spawn(binary, ["demo", "--listen", "127.0.0.1:0"], { env: { HOSTNAME: "ruinwatch-0" }, stdio: ["ignore", "pipe", "ignore"] });
const browser = await chromium.launch({ executablePath: "/usr/bin/chromium" });
try {
  const [banner] = await once(demo.stdout, "data");
  const address = String(banner).match(/http:\/\/[\d.:]+\//)[0];
  const page = await browser.newPage({ viewport: { width: 1200, height: 1000 } });
  const faults = [];
  page.setDefaultTimeout(60000);
  page.on("pageerror", (error) => faults.push(error));
  page.on("console", (message) => message.text().includes("Content Security") && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(address) || faults.push(request.url()));
  await page.goto(address);

  await page.locator("#fleet .good").waitFor();
  assert.match(await page.locator("#replica").innerText(), /partition 0 · 1 of 1 portfolios/);
  await page.locator("#alerts", { hasText: /RuinAboveAppetite.*from the environment/ }).waitFor();
  await page.locator("#fleet .bad").waitFor();
  await page.locator("#allocation .meter").first().waitFor();
  assert.equal(await page.locator("#detail svg").count(), 4);
  await page.waitForTimeout(4000);
  if (screenshot) await page.screenshot({ path: screenshot, fullPage: true });

  await page.locator("[name=defaults]").fill("99999999");
  await page.getByRole("button", { name: "Compute" }).click();
  await page.locator("#answer .bad", { hasText: "more obligors than there are" }).waitFor();
  await page.locator("[name=defaults]").fill("0");
  await page.locator("[name=dividend]").fill("-1e7");
  await page.locator("[name=reverse]").check();
  await page.getByRole("button", { name: "Compute" }).click();
  await page.locator("#answer", { hasText: /holds until \d+ more default/ }).waitFor();
  assert.doesNotMatch(await page.locator("main").innerHTML(), /NaN|undefined|\[object/);

  await page.setViewportSize({ width: 390, height: 800 });
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "it overflows a phone");
  demo.kill();
  await page.locator("#trouble", { hasText: "not being updated" }).waitFor();
  assert.deepEqual(faults, []);
  console.log("The status page works.");
} finally {
  demo.kill();
  await browser.close();
}
