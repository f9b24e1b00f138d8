// Charts of what has happened since the page was opened. The server keeps only totals, so each
// point is the difference between two of its answers.

const SHORTEST_SPAN = 30;
const LONGEST_SPAN = 300;
/** Points further apart are not joined: the tab was hidden, or the server away. */
const LONGEST_STEP = 15;

/**
 * @typedef {{ before: Data, after: Data, seconds: number }} Step
 * @typedef {{ name: string, tone: string, value: (step: Step) => number | null }} Line
 * @typedef {{ title: string, format: (value: number) => string, floor: number, lines: Line[] }} Chart
 * @typedef {{ time: number, values: Map<Line, number | null> }} Point
 */

/** @type {Chart[]} */
const CHARTS = [
  {
    title: "Requests per second",
    format: compact,
    floor: 2,
    lines: [
      { name: "all", tone: "blue", value: rate((data) => data.traffic.requests) },
      { name: "replies", tone: "green", value: rate((data) => data.traffic.replies) },
      { name: "unsuccessful", tone: "red", value: rate((data) => data.traffic.unsuccessful) },
    ],
  },
  {
    title: "Jobs per second",
    format: compact,
    floor: 2,
    lines: [
      { name: "pushed", tone: "blue", value: rate((data) => data.jobs?.pushed) },
      { name: "acked", tone: "green", value: rate((data) => data.jobs?.acked) },
      { name: "failed", tone: "red", value: rate((data) => data.jobs?.failed) },
      { name: "live calls", tone: "amber", value: rate((data) => data.live.made) },
    ],
  },
  { title: "Latency of rep, push and ack", format: latency, floor: 0.001, lines: spread("writes") },
  { title: "Round trip of calls", format: latency, floor: 0.001, lines: spread("calls") },
];

/** @type {Point[]} */
const points = [];
/** @type {{ time: number, data: Data } | undefined} */
let previous;
/** @type {number | undefined} Where the pointer is over a chart, from 0 at the left to 1. */
let pointer;

/**
 * @param {(data: Data) => number | undefined} total
 * @returns {Line["value"]}
 */
function rate(total) {
  return ({ before, after, seconds }) => {
    const increase = (total(after) ?? NaN) - (total(before) ?? NaN);
    // Totals fall when the server restarts.
    return increase >= 0 ? increase / seconds : null;
  };
}

/**
 * @param {"writes" | "calls"} kind
 * @returns {Line[]}
 */
function spread(kind) {
  /** @type {(share: number) => Line["value"]} */
  const at = (share) => ({ before, after }) => {
    const counts = after.traffic[kind].map((count, i) => count - (before.traffic[kind][i] ?? 0));
    return quantile(share, counts, after.traffic.bounds);
  };
  return [
    { name: "median", tone: "blue", value: at(0.5) },
    { name: "99th percentile", tone: "amber", value: at(0.99) },
  ];
}

/**
 * Interpolates within a bucket, as Prometheus does.
 * @param {number} share @param {number[]} counts @param {number[]} bounds
 */
function quantile(share, counts, bounds) {
  if (counts.some((count) => count < 0)) return null;
  let rank = share * counts.reduce((sum, count) => sum + count, 0);
  for (const [index, count] of counts.entries()) {
    const [low, high] = [bounds[index - 1] ?? 0, bounds[index] ?? 0];
    if (count > 0 && rank <= count) return low + ((high - low) * rank) / count;
    rank -= count;
  }
  return null;
}

/** @param {Data} data */
function chart(data) {
  const time = performance.now() / 1000;
  if (previous) {
    const step = { before: previous.data, after: data, seconds: time - previous.time };
    // A refresh that a click brought forward is too short to give a steady rate.
    if (step.seconds < 0.8) return;
    const isJoined = step.seconds < LONGEST_STEP && previous.data.node.address === data.node.address;
    const lines = CHARTS.flatMap(({ lines }) => lines);
    points.push({ time, values: new Map(lines.map((it) => [it, isJoined ? it.value(step) : null])) });
    while ((points[0]?.time ?? time) < time - LONGEST_SPAN) points.shift();
  }
  previous = { time, data };
  drawCharts();
}

function drawCharts() {
  const now = points.at(-1)?.time ?? 0;
  const span = Math.max(now - (points[0]?.time ?? 0), SHORTEST_SPAN);
  const x = (/** @type {Point} */ point) => 100 - ((now - point.time) / span) * 100;
  const distance = (/** @type {Point} */ point) => Math.abs(x(point) - (pointer ?? 1) * 100);
  const read = points.toSorted((a, b) => distance(a) - distance(b))[0];

  const cards = CHARTS.map(({ title, format, floor, lines }) => {
    const values = points.flatMap((point) => lines.map((line) => point.values.get(line) ?? 0));
    const top = roundUp(Math.max(floor, ...values));
    const plot = svg("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": "true" });
    plot.append(svg("path", { class: "rule", d: "M0 0H100M0 50H100M0 100H100" }));
    plot.append(...lines.toReversed().flatMap((line) => trace(line, x, top)));
    if (read && pointer !== undefined) plot.append(svg("path", { class: "cursor", d: `M${x(read)} 0V100` }));
    const legend = lines.map((line) => {
      const value = read?.values.get(line) ?? null;
      return el(`div.${line.tone}`, el("span.muted", line.name), el("b", value === null ? "–" : format(value)));
    });
    const levels = el("div.levels", ...[format(top), format(top / 2), "0"].map((it) => el("span", it)));
    const times = el("div.times", el("span", `${age(span)} ago`), el("span", "now"));
    return el("div.card.chart", el("h2", title), el("div.legend", ...legend), el("div.plot", levels, plot, times));
  });
  show("charts", ...cards);
}

/**
 * A line and the area under it, broken where there is no value.
 * @param {Line} line @param {(point: Point) => number} x @param {number} top
 */
function trace(line, x, top) {
  /** @type {[string, string][][]} */
  const runs = [[]];
  for (const point of points) {
    const value = point.values.get(line) ?? null;
    if (value === null) runs.push([]);
    else runs.at(-1)?.push([x(point).toFixed(2), (100 - (value / top) * 100).toFixed(2)]);
  }
  const drawn = runs.filter((run) => run.length > 0);
  // The step of no length makes a lone point show as a dot.
  const stroke = drawn.map((run) => `M${run.join("L")}h0`);
  const area = drawn.map((run) => `M${run[0]?.[0]},100L${run.join("L")}V100Z`);
  return [
    svg("path", { class: `area ${line.tone}`, d: area.join("") }),
    svg("path", { class: line.tone, d: stroke.join("") }),
  ];
}

/** @param {number} value */
function roundUp(value) {
  const power = 10 ** Math.floor(Math.log10(value));
  return power * ([1, 2, 3, 4, 6, 8].find((step) => step * power >= value) ?? 10);
}

/** @param {string} tag @param {Record<string, string>} attributes */
function svg(tag, attributes) {
  return attributed(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes);
}

for (const type of /** @type {const} */ (["pointermove", "pointerleave"])) {
  byId("charts").addEventListener(type, ({ target, clientX }) => {
    const box = target instanceof Element ? target.closest("svg")?.getBoundingClientRect() : undefined;
    pointer = box && (clientX - box.left) / box.width;
    drawCharts();
  });
}
