// Elements, numbers and plots. Everything from the daemon goes into the page as text.

const [WIDTH, HEIGHT, LEFT, RIGHT, TOP, BOTTOM] = [540, 190, 52, 526, 8, 168];
const LEAST_PROBABILITY = 1e-9;

export function make(tag, attributes, ...children) {
  const drawn = ["svg", "line", "polyline", "circle", "text"].includes(tag);
  const element = drawn ? document.createElementNS("http://www.w3.org/2000/svg", tag) : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  element.append(...children.flat().filter((child) => child != null));
  return element;
}

export function number(value, digits = 3) {
  if (value == null || !Number.isFinite(value)) return "none";
  if (value !== 0 && Math.abs(value) < 1e-4) return value.toExponential(digits - 1);
  const large = Math.abs(value) >= 1e4;
  return value.toLocaleString("en", { maximumSignificantDigits: digits, notation: large ? "compact" : "standard" });
}

function steps(low, high) {
  const rough = (high - low) / 4;
  const step = [1, 2, 5, 10].map((m) => m * 10 ** Math.floor(Math.log10(rough))).find((size) => size >= rough);
  const first = Math.ceil(low / step);
  return Array.from({ length: Math.floor(high / step) - first + 1 }, (_, i) => (first + i) * step + 0);
}

// Each series has a label, a colour, and points, a level or one dot.
export function plot(series, { logarithmic = false, across = number, even = false } = {}) {
  const scale = (y) => (logarithmic ? Math.log10(Math.max(y, LEAST_PROBABILITY)) : y);
  const all = series.flatMap((one) => one.points ?? []).filter(([, y]) => y != null);
  if (all.length === 0) return make("p", { class: "faint" }, "Nothing to show yet.");
  const ys = [...all.map(([, y]) => y), ...series.flatMap((one) => one.level ?? [])].map(scale);
  const [first, last] = [Math.min(...all.map(([x]) => x)), Math.max(...all.map(([x]) => x))];
  const low = logarithmic ? Math.min(-1, Math.floor(Math.min(...ys))) : Math.min(0, ...ys);
  const high = logarithmic ? Math.min(0, Math.ceil(Math.max(...ys) + 0.01)) : Math.max(0, ...ys) * 1.05 || 1;
  const x = (value) => LEFT + (RIGHT - LEFT) * (last > first ? (value - first) / (last - first) : 0.5);
  const y = (scaled) => BOTTOM - ((BOTTOM - TOP) * (scaled - low)) / (high - low);

  const decades = Array.from({ length: logarithmic ? high - low + 1 : 0 }, (_, i) => high - i);
  const marks = logarithmic ? decades.filter((_, i) => i % Math.ceil((high - low) / 4) === 0) : steps(low, high);
  const svg = make("svg", { viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": series[0].label });
  for (const mark of marks) {
    svg.append(make("line", { class: "rule", x1: LEFT, x2: RIGHT, y1: y(mark), y2: y(mark) }));
    svg.append(make("text", { x: LEFT - 5, y: y(mark) + 4, "text-anchor": "end" }, logarithmic ? number(10 ** mark, 1) : number(mark)));
  }
  const places = last === first ? [first] : even ? [first, (first + last) / 2, last] : steps(first, last);
  for (const place of places) {
    const anchor = x(place) > RIGHT - 30 ? "end" : "middle";
    svg.append(make("text", { x: x(place), y: HEIGHT - 5, "text-anchor": anchor }, across(place)));
  }
  for (const { colour, points, level } of series) {
    const runs = [[]];
    for (const [at, value] of points ?? [[first, level], [last, level]]) {
      if (value == null) runs.push([]);
      else runs.at(-1).push([x(at), y(scale(value))]);
    }
    for (const run of runs) {
      const lone = run.length === 1 && make("circle", { class: colour, cx: run[0][0], cy: run[0][1], r: 4 });
      svg.append(lone || make("polyline", { class: `${colour} ${points ? "" : "dashed"}`, points: run.join(" ") }));
    }
  }
  const key = ({ label, colour, points }) => make("span", { class: colour }, `${!points ? "╌" : points.length === 1 ? "●" : "━"} ${label}`);
  return make("div", {}, svg, make("div", { class: "legend" }, series.map(key)));
}
