// Polls the daemon, and draws the fleet and the chosen portfolio.

import { make, number, plot } from "./plot.js";

const REFRESH_MS = 1000;
const SOLVED_MS = 2000;

let shown = { name: null };

const byId = (id) => document.getElementById(id);
const horizon = (value) => (value === "inf" ? "no horizon" : `${number(value)} y`);
const day = (time) => time?.replace("T00:00:00Z", "").replace(/T(\d\d:\d\d:\d\d).*/, " $1 UTC") ?? "no event yet";
const percent = (share) => (share >= 100 ? "over 100×" : share >= 10 ? `${number(share, 2)}×` : `${Math.round(100 * share)}%`);
const note = (text) => make("p", { class: "faint" }, text);

// Leaves what has not changed alone, so that a selection or a click survives.
function fill(id, ...children) {
  const fresh = make("div", {}, ...children);
  if (fresh.innerHTML !== byId(id).innerHTML) byId(id).replaceChildren(...fresh.childNodes);
}

function table(heads, rows) {
  const row = (tag, cells) => make("tr", {}, cells.map((cell) => make(tag, {}, cell)));
  return make("table", {}, row("th", heads), rows.map((cells) => row("td", cells)));
}

function ago(time, now) {
  const seconds = Math.max(0, (Date.parse(now) - Date.parse(time)) / 1000);
  const [size, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([least]) => seconds >= 2 * least) ?? [1, "s"];
  return `${Math.round(seconds / size)} ${unit} ago`;
}

function meter(share, colour = share > 1 ? "bad" : share > 0.8 ? "near" : "good") {
  const bar = make("i", {});
  bar.style.width = `${Math.min(100, Math.max(0, 100 * share))}%`;
  return make("span", { class: colour }, make("span", { class: "meter" }, bar), percent(share));
}

function figure(value, quality) {
  if (!quality) return "being computed";
  if (value == null) return make("span", { title: quality.reason ?? "" }, "none ", make("small", {}, quality.reason?.split(":")[0]));
  const text = value < quality.error ? `< ${number(value + quality.error, 2)}` : number(value, 4);
  const error = quality.error == null ? "approximate" : value < quality.error ? "" : `± ${number(quality.error, 2)}`;
  return make("span", { title: quality.warning ?? quality.method }, `${text} `, make("small", {}, error, quality.warning ? " (above tolerance)" : ""));
}

function banner(alert) {
  const about = alert.partition == null ? "" : ` on partition ${alert.partition}`;
  const title = make("b", {}, `${alert.name}${about}`);
  return make("p", { class: `banner ${alert.severity === "info" ? "info" : ""}` }, title, ` ${alert.severity}, since ${day(alert.since)}. ${alert.summary}`);
}

async function ask(path, body) {
  const token = sessionStorage.getItem("token");
  const headers = token ? { authorization: `Bearer ${token}` } : {};
  const signal = AbortSignal.timeout(body || /\/(curves|allocation)$/.test(path) ? 75000 : 5000);
  const response = await fetch(path, { headers, signal, ...(body && { method: "POST", body: JSON.stringify(body) }) });
  byId("login").hidden = response.status !== 401;
  const answer = await response.json();
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

function drawFleet(fleet, chosen) {
  const partitions = fleet.partitions.length ? `partition${fleet.partitions.length > 1 ? "s" : ""} ${fleet.partitions.join(", ")}` : "no partition";
  const state = fleet.ready ? "" : " · joining or restoring";
  fill("replica", `Replica ${fleet.replica ?? location.host} · ${partitions} · ${fleet.here} of ${fleet.configured} portfolios${state}`);
  fill("notices", fleet.alerts.map(banner));
  const row = (one) => [
    make("a", { href: `#${encodeURIComponent(one.name)}`, "aria-current": one.name === chosen }, one.name),
    [meter(one.used), make("small", {}, ` of ${one.limit}`)],
    one.alerts.map(([name, severity]) => make("span", { class: `tag ${severity === "info" ? "info" : ""}` }, name)),
    figure(one.ruin?.probability, one.ruin),
    number(one.reserve, 4),
    figure(one.capital?.required, one.capital),
    `${one.state[0]} ${percent(one.state[1])}`,
    ago(one.computed, fleet.now),
  ];
  const heads = ["Portfolio", "Nearest limit", "Alerts", "Ruin", "Reserve", "Required capital", "State", "Computed"];
  const more = fleet.here > fleet.portfolios.length ? note(`The ${fleet.portfolios.length} nearest to a limit. Add #NAME to the address for another.`) : null;
  fill("fleet", fleet.here ? table(heads, fleet.portfolios.map(row)) : note("This replica has no portfolio now."), more);
}

function drawPortfolio({ assessment, computed, now, limits, alerts, trail }) {
  const { ruin, capital, slow } = assessment;
  const behind = slow && slow.events !== assessment.events ? ` · ${slow.figures.join(", ")} as of ${slow.as_of ? day(slow.as_of) : "not yet"}` : "";
  fill("title", assessment.portfolio);
  fill("age", `Clock ${day(assessment.time)} · ${assessment.events.toLocaleString("en")} events · computed ${ago(computed, now)} · model ${assessment.model}${behind}`);
  fill("alerts", alerts.map(banner));

  const over = (column) => (trail ?? []).map((point) => [point[0], point[column]]);
  const brief = trail?.length > 1 && trail.at(-1)[0] - trail[0][0] < 3 * 86400;
  const time = { even: true, across: (seconds) => new Date(1000 * seconds).toISOString().slice(brief ? 5 : 0, brief ? 16 : 10).replace("T", " ") };
  const rules = limits.filter(({ measure }) => measure.measure === "ruin_probability" && measure.horizon === ruin[0]?.horizon);
  const levels = rules.map((rule) => ({ label: rule.name, colour: "bad", level: rule.limit }));
  const marks = levels.length || !capital[0] ? levels : [{ label: "tolerated", colour: "bad", level: capital[0].level }];
  const label = `ruin, ${ruin[0] ? horizon(ruin[0].horizon) : ""}`;
  fill("ruin", plot([{ label, colour: "blue", points: over(1) }, ...marks], { ...time, logarithmic: true }));
  fill("capital", plot([{ label: "reserve", colour: "blue", points: over(2) }, { label: "required capital", colour: "bad", points: over(3) }], time));

  fill("figures", table(["", "Value", "Method"], [
    ["Reserve", number(assessment.reserve, 5), ""],
    ...ruin.map((one) => [`Ruin, ${horizon(one.horizon)}`, figure(one.probability, one), one.method]),
    ...capital.map((one) => [`Capital, ${horizon(one.horizon)} at ${one.level}`, figure(one.required, one), one.method]),
    ...(assessment.bankruptcy ?? []).map((one) => [`Bankruptcy, ${horizon(one.horizon)}`, figure(one.probability, one), one.method]),
    ["Misfit of the model", `${number(assessment.fit.misfit, 2)} sd`, ""],
  ]));
  const limit = (one) => [
    make("span", { title: one.about, class: one.firing ? "bad" : "" }, one.name),
    number(one.value),
    `${one.direction} ${number(one.limit)}`,
    one.used == null ? "" : meter(one.used),
  ];
  fill("limits", limits.length ? table(["Rule", "Value", "Fires", "Used"], limits.map(limit)) : note("No rule covers this portfolio."));

  const given = (state) => ruin[0]?.by_state?.[state];
  const states = Object.entries(assessment.environment).map(([state, chance]) => [state, meter(chance, "blue"), given(state) ? figure(given(state).probability, given(state)) : ""]);
  const factors = Object.entries(assessment.factors ?? {}).map(([name, { mean, sd }]) => [name, number(mean), number(sd)]);
  fill("environment", factors.length ? table(["Factor", "Mean", "Standard deviation"], factors) : table(["State", "Probability", "Ruin if it holds"], states));
  drawCurves(assessment, marks);
}

function drawCurves({ capital, obligors }, marks) {
  const { curves, allocation, failure } = shown;
  const pending = note(failure ?? "Being computed.");
  const asOf = () => note(`As of ${day(curves.time)}.`);
  const curve = (points, across, ...more) => plot([{ label: "ruin", colour: "blue", points }, ...more, ...marks], { logarithmic: true, across });
  const here = { label: "the reserve", colour: "near", points: curves?.here ? [curves.here] : [] };
  fill("by-reserve", curves ? [curve(curves.by_reserve, number, here), asOf()] : pending);
  fill("by-horizon", curves ? [curve(curves.by_horizon, horizon), asOf()] : pending.cloneNode(true));

  const own = capital[0]?.allocation;
  const split = own ?? allocation?.split;
  const part = (name) => split?.at_ruin?.[name] ?? (Object.keys(obligors).length === 1 ? capital[0]?.required : null);
  const whole = split?.capital ?? capital[0]?.required;
  const row = ([name, count]) => [name, count.toLocaleString("en"), number(part(name)), part(name) != null && whole > 0 ? meter(part(name) / whole, "blue") : ""];
  const basis = split?.at_ruin ? `Each segment's part in the losses at ruin, ± ${number(split.error, 2)}${own ? "" : `, as of ${day(allocation.time)}`}.` : split?.reason;
  fill("allocation", table(["Segment", "Obligors", "Capital", "Share"], Object.entries(obligors).slice(0, 50).map(row)), basis ? note(basis) : null);
}

// These need solves, so they are asked for less often the longer they take.
async function refreshSolved(target, part) {
  if (Date.now() < target.due[part]) return;
  target.due[part] = Infinity;
  const started = Date.now();
  await ask(`status/portfolios/${encodeURIComponent(target.name)}/${part}`).then(
    (answer) => Object.assign(target, { [part]: answer }),
    (error) => Object.assign(target, { failure: error.message }),
  );
  target.due[part] = Date.now() + Math.max(SOLVED_MS, (part === "curves" ? 8 : 20) * (Date.now() - started));
}

function choose({ portfolio, environment, obligors, model }) {
  shown = { name: portfolio, model, due: {} };
  const option = (name) => make("option", { value: name }, name);
  byId("what-if").state.replaceChildren(make("option", { value: "" }, "as estimated"), ...Object.keys(environment).map(option));
  byId("what-if").segment.replaceChildren(...Object.keys(obligors).map(option));
  fill("answer");
}

async function refresh() {
  try {
    const fleet = await ask("status/fleet");
    const name = decodeURIComponent(location.hash.slice(1)) || shown.name || fleet.portfolios[0]?.name;
    drawFleet(fleet, name);
    const detail = name == null ? null : await ask(`status/portfolios/${encodeURIComponent(name)}`).catch((error) => error);
    byId("detail").hidden = !detail?.assessment;
    if (detail?.assessment) {
      if (shown.name !== name || shown.model !== detail.assessment.model) choose(detail.assessment);
      refreshSolved(shown, "curves");
      if (shown.curves && !detail.assessment.slow?.figures.includes("allocation")) refreshSolved(shown, "allocation");
      drawPortfolio(detail);
    }
    report(detail instanceof Error ? detail.message : null, false);
  } catch (error) {
    report(`These figures are not being updated: ${error.message}`, true);
  }
}

function report(trouble, stale) {
  byId("trouble").hidden = !trouble;
  fill("trouble", trouble);
  document.body.classList.toggle("stale", stale);
}

function drawAnswer({ before, after, extra_capital: extra, limits }) {
  const compared = table(["", "Now", "What if", "Extra capital"], [
    ["Reserve", number(before.reserve, 4), number(after.reserve, 4), ""],
    ...after.ruin.map((one, at) => [`Ruin, ${horizon(one.horizon)}`, ...[before.ruin[at], one].map((side) => figure(side.probability, side)), ""]),
    ...after.capital.map((one, at) => [
      `Capital, ${horizon(one.horizon)} at ${one.level}`,
      ...[before.capital[at], one].map((side) => figure(side.required, side)),
      number(extra[at].amount, 4),
    ]),
  ]);
  const holds = ({ defaults_to_cross: count }) => (count === undefined ? "holds" : count === null ? "holds, whatever defaults" : `holds until ${count} more default`);
  const row = (one) => [
    one.horizon ? `${one.name}, ${horizon(one.horizon)}` : one.name,
    number(one.value),
    number(one.limit),
    one.reason ?? make("span", { class: one.crossed ? "bad" : "good" }, one.crossed ? "crossed" : holds(one)),
  ];
  fill("answer", compared, table(["Limit", "Value", "Against", ""], limits.map(row)), note(`From the state at ${day(before.time)}. Nothing has been changed.`));
}

byId("what-if").addEventListener("submit", async (event) => {
  event.preventDefault();
  const [form, target] = [event.target, shown];
  const inSegment = (field) => (field.valueAsNumber ? { [form.segment.value]: field.valueAsNumber } : {});
  const scenario = {
    state: form.state.value || null,
    scale_rates: form.scale_rates.valueAsNumber,
    scale_losses: form.scale_losses.valueAsNumber,
    dividend: form.dividend.valueAsNumber,
    defaults: inSegment(form.defaults),
    loans: inSegment(form.loans),
    reverse: form.reverse.checked ? form.segment.value : null,
  };
  fill("answer", note("Being computed."));
  const answer = await ask(`api/v1/portfolios/${encodeURIComponent(target.name)}/what-if`, scenario).catch((error) => error);
  if (target !== shown) return;
  if (answer instanceof Error) fill("answer", make("p", { class: "bad" }, answer.message));
  else drawAnswer(answer);
});

byId("login").addEventListener("submit", (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", event.target.token.value.trim());
  refresh();
});

addEventListener("hashchange", refresh);
for (;;) {
  if (!document.hidden) await refresh();
  await new Promise((resolve) => setTimeout(resolve, REFRESH_MS));
}
