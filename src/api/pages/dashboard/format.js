// Numbers and times in words.

const WHOLE = new Intl.NumberFormat("en");
const COMPACT = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

/** @param {number} value */
function whole(value) {
  return WHOLE.format(value);
}

/** @param {number} value @param {string} noun */
function plural(value, noun) {
  return `${whole(value)} ${noun}${value === 1 ? "" : "s"}`;
}

/** @param {number} value */
function compact(value) {
  return COMPACT.format(Math.round(value * 10) / 10);
}

/** @param {number} seconds */
function latency(seconds) {
  const [value, unit] = seconds < 1 ? [seconds * 1000, "ms"] : [seconds, "s"];
  return `${Number(value.toPrecision(value < 100 ? 2 : 3))} ${unit}`;
}

/** @param {number} seconds */
function age(seconds) {
  if (seconds < 120) return `${Math.floor(Math.max(seconds, 0))} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  if (seconds < 172_800) return `${Math.floor(seconds / 3600)} h`;
  return `${Math.floor(seconds / 86_400)} d`;
}

/** Seconds by which the server's clock is ahead of the browser's. */
let serverAhead = 0;

/** @param {number} time Unix seconds, by the server's clock. */
function since(time) {
  return Date.now() / 1000 + serverAhead - time;
}

/** @param {number} time */
function ago(time) {
  const seconds = since(time);
  if (Math.abs(seconds) < 2) return "just now";
  return seconds > 0 ? `${age(seconds)} ago` : `in ${age(-seconds)}`;
}

/** @param {number | undefined} time */
function moment(time) {
  if (time === undefined) return undefined;
  const date = new Date(time * 1000).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
  return el("span", ago(time), el("small.muted", date));
}
