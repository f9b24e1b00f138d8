// Reading what the user says. What could be misread is refused.

/**
 * @typedef {object} JobOptions
 * @property {number} [priority] Lowest first. 512.
 * @property {number} [delay] Seconds to keep the job back.
 * @property {Date | number | string} [at] Keeps it back until then: Unix seconds, or RFC 3339.
 * @property {number} [ttl] Seconds after which the job is dropped.
 * @property {string} [label] What workers can filter by.
 * @property {string} [group] Jobs of one group run in order, and groups take turns.
 * @property {number} [maxAttempts] Deliveries before it is dead; 0 is unlimited.
 * @property {number} [timeout] Seconds that one attempt may last.
 * @property {Record<string, string>} [attributes] Their names come out in lower case.
 * @property {string} [traceparent] Handed to the worker, as is `tracestate`, if it is valid.
 * @property {string} [tracestate]
 * @property {string} [contentType]
 * @property {AbortSignal} [signal]
 */

/** @type {(value: string) => boolean} */
export const fitsHeader = (value) => /^[ -~]*$/.test(value) && value === value.trim();

/** @param {string} address */
export function toUrl(address) {
  // Addresses appear in errors, so one that may hold a secret is not even quoted.
  if (/[@?#]/.test(address)) throw new TypeError("an address cannot have a user or a query");
  const given = address.trim();
  const url = given.includes("://") ? given : `http://${given}${/:\d+$/.test(given) ? "" : ":8090"}`;
  if (/^https?:\/\/\S+$/.test(url) && URL.canParse(url)) return url.replace(/\/+$/, "");
  throw new TypeError(`${JSON.stringify(address)} is not HOST, HOST:PORT or an http or https URL`);
}

/** @param {string} name */
export function segment(name) {
  // URLs resolve the dots as paths, however they are encoded.
  if (typeof name === "string" && !/^\.{0,2}$/.test(name)) return encodeURIComponent(name);
  throw new TypeError('a key or a queue name, like an id, must be a string, and not "", "." or ".."');
}

/** @param {string | readonly string[]} queues */
export function queuesPath(queues) {
  const names = typeof queues === "string" ? queues.split(",") : queues;
  if (!Array.isArray(names) || names.length === 0 || names.some((name) => /,/.test(name))) {
    throw new TypeError("name at least one queue, and none with a comma");
  }
  // "high, low" would create " low" and never serve "low".
  if (typeof queues === "string" && /\s,|,\s/.test(queues)) {
    throw new TypeError(`${JSON.stringify(queues)} has a space by a comma; if it is meant, pass an array`);
  }
  return `/queues/${names.map(segment).join(",")}`;
}

/**
 * Parameters as the server reads them, in a query or in a message, without the absent ones.
 * @param {Record<string, unknown>} values
 */
export function toParameters(values) {
  /** @type {Record<string, string>} */
  const parameters = {};
  for (const name in values) {
    const value = values[name];
    if (value === undefined || value === null || value === false || value === "") continue;
    // The server reads no exponents.
    const plain = typeof value === "number" ? +value.toFixed(3) : value === true ? 1 : value;
    parameters[name] = toName(plain, name);
  }
  return parameters;
}

/** @param {Record<string, unknown>} values */
export function toQuery(values) {
  const pairs = Object.entries(toParameters(values));
  const query = pairs.map(([name, value]) => `${name}=${encodeURIComponent(value)}`).join("&");
  return query && `?${query}`;
}

/**
 * An id, a key or a label; "" if there is none. Values that differ must not become the same text.
 * @param {unknown} value
 * @param {string} what
 */
export function toName(value, what) {
  const text = value === false ? "" : String(value ?? "");
  const isVague = typeof value !== "string" && /^(true|NaN|\[object .*)$/.test(text);
  if (isVague) throw new TypeError(`${what} cannot be ${text}`);
  if (/\p{Surrogate}/u.test(text)) throw new TypeError(`${what} holds half a character`);
  return text;
}

/**
 * Splits off what a push and a call have in common.
 * @param {JobOptions} options
 */
export function readJobOptions(options) {
  const { priority, delay, at, ttl, label, group, maxAttempts, timeout, ...others } = options;
  const { attributes, traceparent, tracestate, contentType, signal, ...unknown } = others;
  // As seconds, that is beyond the year 5000.
  if (Number(at) > 1e11 && !(at instanceof Date)) {
    throw new RangeError("at is a Date or Unix seconds, not milliseconds");
  }
  const query = toParameters({
    priority,
    delay,
    at: at instanceof Date ? at.getTime() / 1000 : at,
    ttl,
    label: toName(label, "label"),
    group: toName(group, "group"),
    max_attempts: maxAttempts,
    timeout,
  });
  const given = Object.entries({ traceparent, tracestate });
  const trace = Object.fromEntries(given.filter(([, value]) => typeof value === "string" && fitsHeader(value)));
  return { query, attributes: attributes && toAttributes(attributes), trace, contentType, signal, unknown };
}

/**
 * Only what headers can carry, so that a call means the same with and without a socket.
 * @param {Record<string, string>} given
 */
function toAttributes(given) {
  if (typeof given !== "object" || Symbol.iterator in given) {
    throw new TypeError("attributes must be a plain object");
  }
  const attributes = new Map();
  for (const [name, value] of Object.entries(given)) {
    const what = `the attribute ${JSON.stringify(name)}`;
    if (!/^[\w!#$%&'*+.^`|~-]+$/.test(name) || attributes.has(name.toLowerCase())) {
      throw new TypeError(`${what} needs a name of its own that a header can have`);
    }
    if (typeof value !== "string" || /^ | $|[\p{Cc}\p{Surrogate}]/u.test(value)) {
      throw new TypeError(`${what} must be a string with no control character or outer space`);
    }
    attributes.set(name.toLowerCase(), value);
  }
  return /** @type {Record<string, string>} */ (Object.fromEntries(attributes));
}

/** @param {object} unknown The options that were left over. */
export function refuseUnknown(unknown) {
  for (const name of Object.keys(unknown)) throw new TypeError(`unknown option ${name}`);
}

const warnedOf = new Set();

/** @param {object} unknown Left over in a method that has always let them pass. */
export function warnOfUnknown(unknown) {
  for (const name of Object.keys(unknown)) {
    if (warnedOf.has(name) || warnedOf.size >= 100) continue;
    warnedOf.add(name);
    console.warn(`esubd: the unknown option ${name} is ignored`);
  }
}
