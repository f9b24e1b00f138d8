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

/** @param {number} time Unix seconds. */
function ago(time) {
  const seconds = Date.now() / 1000 - time;
  return seconds < 2 ? "just now" : `${age(seconds)} ago`;
}
