// Client for esubd, in browsers and Node. Generated from src/ by `npm run build`: edit those files.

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
const fitsHeader = (value) => /^[ -~]*$/.test(value) && value === value.trim();

/** @param {string} address */
function toUrl(address) {
  // Addresses appear in errors, so one that may hold a secret is not even quoted.
  if (/[@?#]/.test(address)) throw new TypeError("an address cannot have a user or a query");
  const given = address.trim();
  const url = given.includes("://") ? given : `http://${given}${/:\d+$/.test(given) ? "" : ":8090"}`;
  if (/^https?:\/\/\S+$/.test(url) && URL.canParse(url)) return url.replace(/\/+$/, "");
  throw new TypeError(`${JSON.stringify(address)} is not HOST, HOST:PORT or an http or https URL`);
}

/** @param {string} name */
function segment(name) {
  // URLs resolve the dots as paths, however they are encoded.
  if (typeof name === "string" && !/^\.{0,2}$/.test(name)) return encodeURIComponent(name);
  throw new TypeError('a key or a queue name, like an id, must be a string, and not "", "." or ".."');
}

/** @param {string | readonly string[]} queues */
function queuesPath(queues) {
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
function toParameters(values) {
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
function toQuery(values) {
  const pairs = Object.entries(toParameters(values));
  const query = pairs.map(([name, value]) => `${name}=${encodeURIComponent(value)}`).join("&");
  return query && `?${query}`;
}

/**
 * An id, a key or a label; "" if there is none. Values that differ must not become the same text.
 * @param {unknown} value
 * @param {string} what
 */
function toName(value, what) {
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
function readJobOptions(options) {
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
function refuseUnknown(unknown) {
  for (const name of Object.keys(unknown)) throw new TypeError(`unknown option ${name}`);
}

const warnedOf = new Set();

/** @param {object} unknown Left over in a method that has always let them pass. */
function warnOfUnknown(unknown) {
  for (const name of Object.keys(unknown)) {
    if (warnedOf.has(name) || warnedOf.size >= 100) continue;
    warnedOf.add(name);
    console.warn(`esubd: the unknown option ${name} is ignored`);
  }
}

// Bodies, in requests, in JSON messages and in the user's hands.

/** @typedef {string | ArrayBuffer | ArrayBufferView | Blob | {json: unknown}} Body */

/** The bytes of a frame that every server takes, whatever its limit on bodies. */
const SAFE_FRAME = 64 * 1024;

const encoder = new TextEncoder();

export class Reply {
  /**
   * @param {Uint8Array} bytes
   * @param {string | null} contentType Null on a psub, which carries none.
   */
  constructor(bytes, contentType = null) {
    this.bytes = bytes;
    this.contentType = contentType;
  }

  text() {
    return new TextDecoder().decode(this.bytes);
  }

  /** @returns {unknown} */
  json() {
    return JSON.parse(this.text());
  }
}

/** One delivery of a job. */
export class Job extends Reply {
  /**
   * @param {Record<string, any>} fields As the server sends them.
   * @param {(value: unknown) => Promise<void>} emit
   * @param {AbortSignal} signal
   */
  constructor(fields, emit, signal = new AbortController().signal) {
    super(bytesOf(fields), fields.content_type);
    /** @type {string} */
    this.id = fields.id;
    /** @type {string} */
    this.queue = fields.queue;
    /** @type {string} */
    this.lease = fields.lease ?? "";
    /** @type {number} 1 at first. */
    this.attempts = fields.attempts;
    /** @type {string | undefined} */
    this.label = fields.label;
    /** @type {string | undefined} */
    this.group = fields.group;
    /** @type {string | undefined} */
    this.traceparent = fields.traceparent;
    /** @type {string | undefined} */
    this.tracestate = fields.tracestate;
    /** @type {Record<string, string>} */
    this.attributes = fields.attributes;
    /** Whether a caller waits for the reply. */
    this.isCall = "reply_to" in fields || "call_id" in fields || "live" in fields;
    /** @type {string | undefined} The id of its call, unless that is live. */
    this.callId = fields.call_id;
    /** In a worker, aborted once the handler's result is no longer wanted. */
    this.signal = signal;
    /** Adds to its call's output, and resolves when there is room for more. */
    this.emit = emit;
  }
}

/** @type {(value: unknown) => value is string | ArrayBuffer | ArrayBufferView | Blob} */
const isRaw = (value) =>
  typeof value === "string" ||
  ArrayBuffer.isView(value) ||
  value instanceof ArrayBuffer ||
  value instanceof Blob;

/**
 * A body with the type that `fetch` would give it, so that it means the same on a socket.
 * @param {Body} body
 * @param {string} [contentType]
 */
function toContent(body, contentType) {
  if (isRaw(body)) {
    const own = typeof body === "string" ? "text/plain;charset=UTF-8" : undefined;
    return { body, contentType: contentType || (body instanceof Blob && body.type) || own };
  }
  if (body && Object.keys(body).join() === "json") {
    return { body: toJson(body.json), contentType: contentType || "application/json" };
  }
  // fetch would send "[object Object]".
  throw new TypeError("a body must be a string, bytes, a Blob, or { json } for JSON.stringify");
}

/**
 * What a handler gave: text and bytes as they are, and the rest as JSON.
 * @param {unknown} value
 */
function resultContent(value) {
  // Copied, since a handler may fill its buffer again.
  if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer) return toContent(toBytes(value).slice());
  return toContent(isRaw(value) ? value : { json: value });
}

/** @type {(body: string | ArrayBuffer | ArrayBufferView) => boolean} Whether it might not fit in a frame. */
const isLarge = (body) => (typeof body === "string" ? 3 * body.length : body.byteLength) > SAFE_FRAME / 2;

/** @type {(view: ArrayBuffer | ArrayBufferView) => Uint8Array} */
const toBytes = (view) =>
  ArrayBuffer.isView(view) ? new Uint8Array(view.buffer, view.byteOffset, view.byteLength) : new Uint8Array(view);

/** @param {unknown} value */
function toJson(value) {
  const text = JSON.stringify(value ?? null, (_, part) => {
    // These would silently become null or {}.
    const isLost =
      typeof part === "number"
        ? !Number.isFinite(part)
        : part instanceof Map || part instanceof Set || part instanceof Promise;
    if (isLost) throw new TypeError(`JSON cannot hold ${part}`);
    return part;
  });
  if (text === undefined) throw new TypeError(`JSON cannot hold a ${typeof value}`);
  return text;
}

/** @type {(text: string) => string} The server refuses half a character; `fetch` does this too. */
const wellFormed = (text) => text.replace(/\p{Surrogate}/gu, "\ufffd");

/**
 * The fields of a message that carry a body.
 * @param {string | ArrayBuffer | ArrayBufferView} body
 * @param {string} [contentType]
 */
function contentFields(body, contentType) {
  // JSON can make text six times as long, which a large body has no room for.
  if (typeof body === "string" && body.length <= 8192) {
    return { body: wellFormed(body), content_type: contentType };
  }
  const binary = byteString(typeof body === "string" ? body : toBytes(body));
  return { body_base64: btoa(binary), content_type: contentType };
}

/** @param {Record<string, any>} fields */
function bytesOf({ body, body_base64 }) {
  if (typeof body === "string") return encoder.encode(body);
  const binary = atob(body_base64);
  const bytes = new Uint8Array(binary.length);
  for (let index = 0; index < bytes.length; index++) bytes[index] = binary.charCodeAt(index);
  return bytes;
}

/**
 * A character for each byte, as headers and `btoa` want them.
 * @param {Uint8Array | string} value
 */
function byteString(value) {
  const bytes = typeof value === "string" ? encoder.encode(value) : value;
  let text = "";
  for (let start = 0; start < bytes.length; start += 8192) {
    text += Reflect.apply(String.fromCharCode, null, bytes.subarray(start, start + 8192));
  }
  return text;
}

// A queue's settings and schedules, in the server's words and in ours.

/**
 * @typedef {Record<"lease" | "delay" | "retention" | "timeout" | "backoff" | "maxBackoff" |
 *   "maxAttempts" | "maxJobs" | "concurrency" | "groupConcurrency", number> &
 *   {rate: {jobs: number, per: number} | null}} QueueSettings
 */

/**
 * @typedef {object} Schedule
 * @property {string} name
 * @property {string} cron
 * @property {string} zone
 * @property {Record<string, unknown>} job As the server shows it.
 * @property {Date[]} next Its next five runs.
 */

/** @type {(fields: object, from: RegExp, to: (part: string) => string) => any} */
const renamed = (fields, from, to) =>
  Object.fromEntries(Object.entries(fields).map(([name, value]) => [name.replace(from, to), value]));

/** @type {(settings: Partial<QueueSettings>) => object} */
const settingsFields = (settings) => renamed(settings, /[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);

/** @type {(queue: any) => QueueSettings} */
const settingsOf = ({ settings }) => renamed(settings, /_./g, (part) => part[1].toUpperCase());

/** @type {(queue: string, name: string) => string} */
const schedulePath = (queue, name) => `/queues/${segment(queue)}/schedules/${segment(name)}`;

/** @type {(fields: any) => Schedule} */
const scheduleOf = ({ name, cron, zone, job, next }) => ({
  name,
  cron,
  zone,
  job,
  next: next.map((/** @type {number} */ time) => new Date(time * 1000)),
});

/**
 * @param {Body} given
 * @param {JobOptions & {unique?: string}} options
 */
async function scheduledJob(given, { unique, ...options }) {
  const { query, attributes, trace, contentType: type, unknown } = readJobOptions(options);
  refuseUnknown(unknown);
  const { body, contentType } = toContent(given, type);
  const content = contentFields(body instanceof Blob ? await body.arrayBuffer() : body, contentType);
  return { ...query, unique: toName(unique, "unique") || undefined, attributes, ...trace, ...content };
}

// Ids in the form of the server's own, which rise, and so are much cheaper to store.

/** 8 hex digits of the time, 16 random ones, and the first 8 of the SHA-256 of those. */
function newCallId() {
  const [high, low] = crypto.getRandomValues(new Uint32Array(2));
  const stem = hex(Date.now()) + hex(high) + hex(low);
  return stem + hex(firstWordOfSha256(stem));
}

/** @type {(word: number) => string} */
const hex = (word) => (word >>> 0).toString(16).padStart(8, "0");

/** @type {number[]} */
const PRIMES = [];
for (let number = 2; PRIMES.length < 64; number++) {
  if (PRIMES.every((prime) => number % prime)) PRIMES.push(number);
}
const SHA_START = PRIMES.slice(0, 8).map((prime) => (Math.sqrt(prime) * 2 ** 32) | 0);
const SHA_ROUNDS = PRIMES.map((prime) => (Math.cbrt(prime) * 2 ** 32) | 0);

/** @type {(word: number, bits: number) => number} */
const rotate = (word, bits) => (word >>> bits) | (word << (32 - bits));

/**
 * `crypto.subtle` is asynchronous, and pages without TLS lack it. This guards no secret: with a
 * wrong checksum an id would only be dearer to store.
 * @param {string} text At most 55 characters of ASCII, which make one block.
 */
function firstWordOfSha256(text) {
  const words = new Array(64).fill(0);
  for (let at = 0; at <= text.length; at++) {
    words[at >> 2] |= (at < text.length ? text.charCodeAt(at) : 0x80) << (24 - 8 * (at & 3));
  }
  words[15] = text.length * 8;
  let [a, b, c, d, e, f, g, h] = SHA_START;
  for (let round = 0; round < 64; round++) {
    if (round >= 16) {
      const [x, y] = [words[round - 15], words[round - 2]];
      const mixed = (rotate(x, 7) ^ rotate(x, 18) ^ (x >>> 3)) + (rotate(y, 17) ^ rotate(y, 19) ^ (y >>> 10));
      words[round] = (words[round - 16] + words[round - 7] + mixed) | 0;
    }
    const choice = (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + ((e & f) ^ (~e & g));
    const majority = (rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + ((a & b) ^ (a & c) ^ (b & c));
    const sum = h + choice + SHA_ROUNDS[round] + words[round];
    [a, b, c, d, e, f, g, h] = [(sum + majority) | 0, a, b, c, (d + sum) | 0, e, f, g];
  }
  return SHA_START[0] + a;
}

// What can go wrong, and how the server says so.

// The reply routes answer in plain text, with no code.
const CODES = new Map(
  /** @type {[string | number, string][]} */ ([
    ["Unknown key", "unknown_key"],
    ["No listeners remain", "no_listeners"],
    ["Invalid token", "invalid_token"],
    ["Sub already exists, token mismatch", "token_mismatch"],
    ["Replaced by a newer sub", "replaced"],
    [401, "unauthorized"],
    [413, "body_too_large"],
    [502, "unavailable"],
    [503, "unavailable"],
    [504, "unavailable"],
    [507, "replies_full"],
  ]),
);

/** Anything that the server refused, or that kept a request from it. The message is one line. */
export class EsubdError extends Error {
  /**
   * @param {string} code
   * @param {string} address
   * @param {string} detail
   * @param {number} [status]
   */
  constructor(code, address, detail, status) {
    // A worker's reason is a stack, indented, and then the error.
    const gist =
      code === "call_failed"
        ? `The call failed: ${detail.replace(/^ {2}.*\n/gm, "").slice(-300)}`
        : detail.slice(0, 300);
    super(`esubd at ${address}: ${gist.replace(/[\s\p{Cc}]+/gu, " ")}`);
    this.name = "EsubdError";
    /** Stable, such as `unreachable`, `unauthorized` or `unknown_key`. */
    this.code = code;
    this.detail = detail;
    this.status = status;
    /** @type {string | undefined} Repeating the call with it joins the same job. */
    this.callId = undefined;
  }
}

/** Thrown by a handler: its job is dead at once. */
export class Fail extends Error {
  name = "Fail";
}

/** @type {(seconds: number) => boolean} The server ends a worker's socket over any other. */
const isDelay = (seconds) => Number.isFinite(seconds) && seconds >= 0 && seconds <= 100 * 365 * 86_400;

/** Thrown by a handler: its job runs again after `delay` seconds, with no attempt spent. */
export class Snooze extends Error {
  name = "Snooze";

  /** @param {number} delay */
  constructor(delay) {
    super(`Snoozed for ${delay} s`);
    if (!isDelay(delay)) throw new RangeError("delay must be seconds, from 0 to 100 years");
    this.delay = delay;
  }
}

/** @param {{address: string, status: number, reply: Reply}} answer */
function refusal({ address, status, reply }) {
  // A proxy's page may quote the request, so it is left out.
  let detail = (reply.contentType?.startsWith("text/plain") && reply.text()) || `HTTP status ${status}`;
  let code = CODES.get(detail) ?? CODES.get(status) ?? "refused";
  if (reply.contentType?.startsWith("application/problem+json") && reply.bytes.length > 0) {
    ({ code = code, detail = detail } = /** @type {Record<string, string>} */ (reply.json()));
  }
  if (status === 401) detail = `${detail.split(":")[0]}: pass the server's as apiToken`;
  return new EsubdError(code, address, detail, status);
}

/**
 * True for a success, false for a refusal with one of the `harmless` codes. Any other is thrown.
 * @param {Parameters<typeof refusal>[0]} answer
 * @param {string[]} harmless
 */
function check(answer, ...harmless) {
  if (answer.status >= 200 && answer.status < 300) return true;
  const failure = refusal(answer);
  if (harmless.includes(failure.code)) return false;
  throw failure;
}

/** @type {(address: string, cause: string) => EsubdError} */
const connectionLost = (address, cause) =>
  new EsubdError("connection_lost", address, `No answer (${cause}); the request may have arrived`);

/** @type {(address: string, detail: string) => EsubdError} */
const unreachable = (address, detail) => new EsubdError("unreachable", address, detail);

/** @type {(failure: EsubdError) => boolean} */
const isOutage = ({ status, code }) =>
  status === 503 || ["unreachable", "connection_lost", "unavailable"].includes(code);

/** @type {(receipt: any) => boolean} Whether the same may yet work. A socket gives no status, only a code. */
const isPassing = (receipt) =>
  isOutage(receipt) || ["store_unavailable", "store_damaged", "busy", "shutting_down"].includes(receipt.code);

// Clocks and pauses. Times are in seconds.

const CONNECT_TIMEOUT = 5;
const LONGEST_PAUSE = 5;

const now = () => performance.now() / 1000;

/** @type {(rounds: number) => number} Jittered, so that a fleet does not come back all at once. */
const backoff = (rounds) => (Math.min(0.1 * 2 ** rounds, LONGEST_PAUSE) * (1 + Math.random())) / 2;

/** @param {number} wait */
function deadline(wait) {
  if (!(typeof wait === "number" && wait >= 0)) throw new RangeError("wait must be 0 or more");
  return now() + wait;
}

/**
 * @param {number} seconds
 * @param {() => void} ring
 */
function alarm(seconds, ring) {
  // A longer timer would overflow, and ring at once.
  return seconds < 2e6 ? setTimeout(ring, Math.max(seconds, 0) * 1000) : undefined;
}

/**
 * @param {number} seconds
 * @param {AbortSignal} [signal]
 */
async function sleep(seconds, signal) {
  let timer;
  try {
    await abortable(new Promise((wake) => (timer = alarm(seconds, () => wake(undefined)))), signal);
  } finally {
    clearTimeout(timer);
  }
}

/**
 * @param {Promise<unknown>} promise
 * @param {number} seconds
 */
function within(promise, seconds) {
  return new Promise((resolve) => {
    const timer = alarm(seconds, () => resolve(undefined));
    promise.then(() => (clearTimeout(timer), resolve(undefined)));
  });
}

/**
 * @template T
 * @param {Promise<T>} promise
 * @param {AbortSignal} [signal]
 * @returns {Promise<T>}
 */
function abortable(promise, signal) {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    promise.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}

const globalProcess = Reflect.get(globalThis, "process");

/** @type {any} Node's `process`, and not the stand-in that a bundler may give a page. */
const node = globalProcess?.versions?.node ? globalProcess : undefined;

// A websocket of JSON messages, on which all that is posted in one turn shares a frame.

const MOST_IN_A_FRAME = 1000;

/** @type {(text: string) => number} No fewer than its bytes, and those of a comma and brackets. */
const framedSize = (text) => (/^[\0-~]*$/.test(text) ? 1 : 3) * text.length + 2;

class Wire {
  /** @type {WebSocket | undefined} */
  #socket;
  /** @type {string[]} */
  #outbox = [];
  #outboxSize = 0;
  #ended = () => {};
  hasEnded = false;

  /**
   * @param {Session} session
   * @param {string} address
   * @param {string} path
   * @param {Record<string, unknown>} query
   * @param {(message: Record<string, any>) => void} hear
   */
  constructor(session, address, path, query, hear) {
    /** @type {Promise<void>} */
    this.closed = new Promise((resolve) => (this.#ended = resolve));
    /** @type {Promise<boolean>} False if no socket is to be had. HTTP may work, or tell why not. */
    this.opened = new Promise((resolve) => {
      const timer = alarm(Math.min(CONNECT_TIMEOUT, session.timeout), () => this.abort());
      this.closed.then(() => (clearTimeout(timer), resolve(false)));
      const socket = (this.#socket = connect(session, address, path, query));
      if (!socket) return this.close();
      socket.onopen = () => (clearTimeout(timer), resolve(true));
      socket.onerror = socket.onclose = () => this.close();
      socket.onmessage = ({ data }) => {
        try {
          if (!this.hasEnded) [JSON.parse(data)].flat().forEach(hear);
        } catch {
          // What answered is not esubd.
          this.abort();
        }
      };
    });
  }

  /** @param {string} message JSON. The socket must have opened. */
  post(message) {
    const size = framedSize(message);
    if (this.#outboxSize + size > SAFE_FRAME || this.#outbox.length === MOST_IN_A_FRAME) {
      this.#flush();
    }
    this.#outboxSize += size;
    if (this.#outbox.push(message) > 1) return;
    // Node's next tick comes after all the promises that are ready, and so gathers more.
    if (node) node.nextTick(this.#flush);
    else queueMicrotask(this.#flush);
  }

  close() {
    if (this.hasEnded) return;
    this.#flush();
    this.hasEnded = true;
    this.#socket?.close(1000);
    this.#ended();
  }

  /** For a server that may never answer a close. Only the `ws` package can cut one off. */
  abort() {
    this.close();
    /** @type {{terminate?: () => void} | undefined} */ (this.#socket)?.terminate?.();
  }

  #flush = () => {
    const messages = this.#outbox.splice(0);
    this.#outboxSize = 0;
    if (messages.length > 0 && this.#socket?.readyState === 1) this.#socket.send(`[${messages}]`);
  };
}

/**
 * @param {Session} session
 * @param {string} address
 * @param {string} path
 * @param {Record<string, unknown>} query
 * @returns {WebSocket | undefined}
 */
function connect({ apiToken, WebSocket = globalThis.WebSocket }, address, path, query) {
  // URLs get logged, but a page has no other place for the token.
  const options = node && apiToken ? [{ headers: { authorization: `Bearer ${apiToken}` } }] : [];
  const target = path + toQuery({ ...query, batch: 1, access_token: !node && apiToken });
  try {
    return Reflect.construct(WebSocket, [`ws${address.slice(4)}${target}`, ...options]);
  } catch {
    // The runtime has no such class, or the page's policy forbids it.
    return undefined;
  }
}

// A socket to `/call`, and the calls in flight on it.

/** The server refuses more than 10,000 on one socket. */
const MOST_IN_FLIGHT = 8192;
/** Seconds with no call before the socket is closed: an open one keeps Node from exiting. */
const LONGEST_IDLE = 0.25;

class Line {
  /** @type {Map<number, (answer: Record<string, any> | string) => void>} A string says why none came. */
  #waiting = new Map();
  #lastRef = 0;
  #users = 0;
  #isDoubted = false;
  /** @type {ReturnType<typeof alarm>} */
  #idle;
  #address;
  #wire;

  /**
   * @param {Session} session
   * @param {string} address
   */
  constructor(session, address) {
    this.#address = address;
    this.#wire = new Wire(session, address, "/call", {}, (message) => {
      if (message.type === "reply") this.#waiting.get(message.ref)?.(message);
    });
    this.#wire.closed.then(() => {
      clearTimeout(this.#idle);
      for (const answer of this.#waiting.values()) answer("the websocket closed");
    });
  }

  get takesMore() {
    return !(this.#wire.hasEnded || this.#isDoubted) && this.#users < MOST_IN_FLIGHT;
  }

  /**
   * Resolves to null, with nothing sent, if the socket did not open.
   * @param {string} call A JSON object that lacks `ref` and `wait`.
   * @param {number} wait
   * @param {number} timeout Seconds beyond `wait`.
   * @param {AbortSignal} [signal]
   */
  async ask(call, wait, timeout, signal) {
    const ref = ++this.#lastRef;
    let overdue;
    this.#users++;
    clearTimeout(this.#idle);
    try {
      if (!(await abortable(this.#wire.opened, signal)) || this.#wire.hasEnded) return null;
      /** @type {Promise<Record<string, any> | string>} */
      const answered = new Promise((answer) => {
        this.#waiting.set(ref, answer);
        overdue = alarm(wait + timeout, () => ((this.#isDoubted = true), answer("timed out")));
      });
      this.#wire.post(`{"ref":${ref},"wait":${wait.toFixed(3)},${call.slice(1)}`);
      const answer = await abortable(answered, signal);
      if (typeof answer === "string") throw connectionLost(this.#address, answer);
      this.#waiting.delete(ref);
      if (answer.status === 200) return new Reply(bytesOf(answer), answer.content_type);
      throw new EsubdError(answer.code, this.#address, answer.detail, answer.status);
    } finally {
      clearTimeout(overdue);
      if (this.#waiting.delete(ref)) this.#wire.post(`{"type":"leave","ref":${ref}}`);
      if (--this.#users === 0) this.#rest();
    }
  }

  #rest() {
    if (this.#isDoubted) this.#wire.abort();
    else if (!this.#wire.hasEnded) this.#idle = alarm(LONGEST_IDLE, () => this.#wire.close());
  }
}

// Requests, with retries and failover.

/**
 * @typedef {object} ClientOptions
 * @property {string} [apiToken] Opens the server.
 * @property {string} [token] The default for keys and calls.
 * @property {number} [timeout] Seconds for an answer, beyond the wait that was asked for. 30.
 * @property {number} [retryFor] Seconds for which a failing request is retried. 5.
 * @property {new (url: string) => object} [WebSocket] For runtimes with no global one.
 */

/**
 * @typedef {object} KeyOptions
 * @property {string} [token] Guards the key or the call.
 * @property {AbortSignal} [signal] Rejects with its reason. On a psub it acts as `stop()`.
 */

// A call waits in pieces, which proxies let through and a frozen node ends.
const LONGEST_POLL = 25;

/** Gets a request to one of the servers. */
class Session {
  #preferred = 0;
  /** @type {string | undefined} */
  #reached;
  /** @type {Map<string, Promise<void>>} */
  #pings = new Map();

  /**
   * @param {string | readonly string[]} addresses
   * @param {ClientOptions} options
   */
  constructor(addresses, options) {
    const { apiToken = "", token = "", timeout = 30, retryFor = 5, WebSocket, ...unknown } = options;
    warnOfUnknown(unknown);
    this.addresses = (typeof addresses === "string" ? addresses.split(",") : addresses).map(toUrl);
    if (this.addresses.length === 0) throw new TypeError("addresses is empty");
    if (!fitsHeader(apiToken.trim())) throw new TypeError("apiToken must be printable ASCII");
    if (!(timeout > 0 && retryFor >= 0)) throw new RangeError("timeout or retryFor is too small");
    this.apiToken = apiToken.trim();
    this.token = token;
    this.timeout = timeout;
    this.retryFor = retryFor;
    this.WebSocket = /** @type {typeof globalThis.WebSocket | undefined} */ (WebSocket);
  }

  /** @param {Parameters<Session["exchange"]>[1] & {once?: boolean, patience?: number}} request */
  send(request) {
    return this.attempt((address) => this.exchange(address, request), request);
  }

  /**
   * Repeats a request until `read` finds something in its answer, or `wait` runs out.
   * @template T
   * @param {Parameters<Session["exchange"]>[1]} request
   * @param {number} wait
   * @param {(answer: Awaited<ReturnType<typeof load>>) => T | null} read
   */
  async poll(request, wait, read) {
    const end = deadline(wait);
    for (;;) {
      const found = read(await this.send({ ...request, deadline: wait > 0 ? end : undefined }));
      if (found !== null || now() >= end) return found;
    }
  }

  /**
   * @template T
   * @param {(address: string) => Promise<T>} exchange
   * @param {{once?: boolean, deadline?: number, patience?: number, signal?: AbortSignal}} terms
   */
  async attempt(exchange, { once, deadline, patience = this.retryFor, signal }) {
    const count = this.addresses.length;
    let giveUp;
    for (let failures = 1, index = this.#preferred; ; failures++) {
      try {
        const address = this.addresses[index];
        signal?.throwIfAborted();
        if (this.#reached !== address) await abortable(this.#reach(address), signal);
        const outcome = await exchange(address);
        this.#preferred = index;
        return outcome;
      } catch (failure) {
        if (!(failure instanceof EsubdError && isOutage(failure))) throw failure;
        this.#reached = undefined;
        index = this.#preferred = (index + 1) % count;
        const sent = failure.code !== "unreachable";
        if (sent && once) throw failure;
        giveUp ??= now() + patience;
        // Once a server has had a request that waits, an outage is sat out for as long.
        if (deadline !== undefined) giveUp = sent ? deadline : Math.min(giveUp, deadline);
        if (failures >= count && now() >= giveUp) {
          throw sent ? failure : unreachable(this.addresses.join(", "), failure.detail);
        }
        if (failures % count) continue;
        await sleep(Math.min(backoff(failures / count - 1), giveUp - now()), signal);
      }
    }
  }

  /**
   * Resolves to any answer but one that says the server is unavailable.
   * @param {string} address
   * @param {KeyOptions & {method: string, path: string, query?: Record<string, unknown>,
   *   body?: Body, contentType?: string, attributes?: Record<string, string>, deadline?: number,
   *   longest?: number, timeout?: number, trace?: object}} request
   */
  async exchange(address, request) {
    const { method, body, deadline, token = this.token, longest = LONGEST_POLL } = request;
    const wait = Math.min(Math.max((deadline ?? 0) - now(), 0), longest);
    const query = { ...request.query };
    if (deadline !== undefined && wait < Infinity) query.wait = wait;
    const headers = new Headers({ ...request.trace });
    if (this.apiToken) headers.set("authorization", `Bearer ${this.apiToken}`);
    const content = body === undefined ? undefined : toContent(body, request.contentType);
    if (content?.contentType) headers.set("content-type", content.contentType);
    for (const [name, value] of Object.entries(request.attributes ?? {})) {
      headers.set(`esub-attr-${name}`, byteString(value));
    }
    // URLs get logged, so only a token that no header can carry goes there.
    if (!fitsHeader(token)) query.token = token;
    else if (token) headers.set("esub-token", token);
    const init = { method, headers, body: /** @type {BodyInit | undefined} */ (content?.body) };
    const target = request.path + toQuery(query);
    const timeout = wait + (request.timeout ?? this.timeout);
    const answer = await load(address, target, init, timeout, request.signal);
    if (answer.status >= 500 && isOutage(refusal(answer))) throw refusal(answer);
    return answer;
  }

  /**
   * Browsers do not say whether a failed request was sent, so a ping goes first to a new address.
   * @param {string} address
   */
  #reach(address) {
    const ping = async () => {
      const timeout = Math.min(CONNECT_TIMEOUT, this.timeout);
      const { status } = await load(address, "/ping", {}, timeout, undefined, false);
      if (status >= 500) throw unreachable(address, `Cannot connect (HTTP status ${status})`);
      this.#reached = address;
    };
    const shared = this.#pings.get(address) ?? ping().finally(() => this.#pings.delete(address));
    this.#pings.set(address, shared);
    return shared;
  }
}

/**
 * @param {string} address
 * @param {string} target
 * @param {RequestInit} init
 * @param {number} timeout
 * @param {AbortSignal} [signal]
 * @param {boolean} matters Whether it makes a difference that the server got the request.
 */
async function load(address, target, init, timeout, signal, matters = true) {
  signal?.throwIfAborted();
  const control = new AbortController();
  const abort = () => control.abort();
  const timer = alarm(timeout, abort);
  signal?.addEventListener("abort", abort);
  try {
    const options = { ...init, signal: control.signal };
    const response = await fetch(address + target, { ...options, cache: "no-store" });
    const { status, headers } = response;
    const bytes = new Uint8Array(await response.arrayBuffer());
    return { address, status, headers, reply: new Reply(bytes, headers.get("content-type")) };
  } catch (failure) {
    signal?.throwIfAborted();
    // Never the failure's own message, which can quote the URL.
    const code = /** @type {{cause?: {code?: string}}} */ (failure).cause?.code;
    const unsaid = "location" in globalThis ? "down, or ESUB_CORS_ORIGINS lacks this page" : "failed";
    const cause = control.signal.aborted ? "timed out" : (code ?? unsaid);
    if (!matters || /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT)$/.test(cause)) {
      throw unreachable(address, `Cannot connect (${cause})`);
    }
    throw connectionLost(address, cause);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
}

// Getting a call to a server and its reply back: on a shared socket, or else by HTTP.

/** Seconds for which an address that gave no socket is not asked again. */
const REDIAL = 10;
/** A live call waits in one piece, and the server has no word for "for ever". */
const LONGEST_WAIT = 365 * 86_400;
/** Seconds after which Node's `fetch` gives up on an answer, and so would cancel a live call. */
const LONGEST_FETCH = 300;

class Caller {
  /** @type {Map<string, Line>} */
  #lines = new Map();
  /** @type {Map<string, number>} */
  #declinedUntil = new Map();
  #inFlight = 0;
  #lastEnded = -Infinity;
  #session;

  /** @param {Session} session */
  constructor(session) {
    this.#session = session;
  }

  /**
   * @param {ReturnType<typeof toContent> & KeyOptions & {queue: string, wait: number,
   *   query: Record<string, string>, attributes?: Record<string, string>, trace: object}} call
   *   Its query has `id` or `live`.
   */
  async call(call) {
    const { queue, wait, signal, query } = call;
    const { id } = query;
    const path = `/call/${segment(queue)}`;
    const end = deadline(wait);
    const request = { ...call, method: "POST", path, deadline: end, longest: id ? LONGEST_POLL : LONGEST_WAIT };
    // A socket that is opened for one call costs more than it saves.
    const isAlone = this.#inFlight === 0 && now() - this.#lastEnded > LONGEST_IDLE;
    const message = isAlone && (id || wait < LONGEST_FETCH) ? null : this.#message(call);
    /** @param {string} address */
    const exchange = async (address) => {
      try {
        return (message && (await this.#ask(address, message, request))) || (await this.#post(address, request));
      } catch (failure) {
        if (!(failure instanceof EsubdError)) throw failure;
        // So a socket was refused for an outage, and may be there after it.
        if (isOutage(failure)) this.#declinedUntil.delete(address);
        if (failure.code !== "call_pending" && failure.code !== "call_timeout") throw failure;
        if (id && now() < end) return null;
        throw outOfTime(address, queue, id, wait, failure.status);
      }
    };
    this.#inFlight++;
    try {
      for (;;) {
        // Only an id makes it harmless to send a call again.
        const reply = await this.#session.attempt(exchange, { once: !id, deadline: end, signal });
        if (reply) return reply;
      }
    } finally {
      this.#inFlight--;
      this.#lastEnded = now();
    }
  }

  /**
   * Null if it must go by HTTP: a message that spoiled its frame would fail other calls.
   * @param {Parameters<Caller["call"]>[0]} call
   */
  #message({ queue, query, body, contentType, attributes, trace, token = this.#session.token }) {
    if (body instanceof Blob || !fitsHeader(contentType ?? "")) return null;
    if ((typeof body === "string" ? body.length : body.byteLength) > SAFE_FRAME) return null;
    const fields = { type: "call", queue, ...query, attributes, ...trace, token: toName(token, "token") || undefined };
    const message = JSON.stringify(Object.assign(fields, contentFields(body, contentType)));
    // With room for `ref` and `wait`.
    return framedSize(message) < SAFE_FRAME - 100 ? message : null;
  }

  /**
   * Null if there is no socket.
   * @param {string} address
   * @param {string} message
   * @param {{deadline: number, longest: number, signal?: AbortSignal}} terms
   */
  async #ask(address, message, { deadline, longest, signal }) {
    if (now() < (this.#declinedUntil.get(address) ?? 0)) return null;
    let line = this.#lines.get(address);
    if (!line?.takesMore) this.#lines.set(address, (line = new Line(this.#session, address)));
    const wait = Math.min(Math.max(deadline - now(), 0), longest);
    const reply = await line.ask(message, wait, this.#session.timeout, signal);
    if (!reply) this.#declinedUntil.set(address, now() + REDIAL);
    return reply;
  }

  /**
   * @param {string} address
   * @param {Parameters<Session["exchange"]>[1] & {wait: number, query: Record<string, string>}} request
   */
  async #post(address, request) {
    let answer = await this.#session.exchange(address, request);
    const { live, ...query } = request.query;
    if (live && answer.status === 400 && refusal(answer).code === "unknown_parameter") {
      // A server with no live calls can at least drop the job when its caller gives up.
      const ttl = Math.min(request.wait, LONGEST_WAIT) + 0.1;
      answer = await this.#session.exchange(address, { ...request, query: { ttl, ...query } });
    }
    if (answer.status === 200) return answer.reply;
    throw refusal(answer);
  }
}

/**
 * @param {string} address
 * @param {string} queue
 * @param {string | undefined} id None for a live call.
 * @param {number} wait
 * @param {number} [status]
 */
function outOfTime(address, queue, id, wait, status) {
  const detail = `No reply from ${queue} in ${wait} s`;
  if (!id) return new EsubdError("call_timeout", address, detail, status);
  return new EsubdError("call_pending", address, `${detail}; the job goes on as call ${id}`, status);
}

/**
 * Has a failure name the call that it may have left behind.
 * @template T
 * @param {string | undefined} id
 * @param {Promise<T>} outcome
 */
function withCallId(id, outcome) {
  return outcome.catch((failure) => {
    if (!(failure instanceof EsubdError)) throw failure;
    // A copy, since calls that waited for the same ping share its failure.
    const own = Object.assign(new EsubdError(failure.code, "", ""), failure, { callId: id });
    throw Object.assign(own, { message: failure.message, stack: failure.stack });
  });
}

// Following a call's output.

/**
 * After a `retry`, throw away the output so far. A `reply` is the last.
 * @typedef {Reply & {type: "output" | "retry" | "reply", attempts?: number}} CallEvent
 */

/**
 * @param {Session} session
 * @param {string} id
 * @param {Parameters<Session["send"]>[0]} call A GET of the call.
 * @returns {AsyncGenerator<CallEvent, void>}
 */
async function* followEvents(session, id, call) {
  const request = { ...call, path: `${call.path}/events`, deadline: Infinity };
  for (let offset = "-1"; ; request.patience = Infinity) {
    const sent = session.send({ ...request, query: { offset, live: "long-poll" } });
    const { address, status, headers, reply } = await withCallId(id, sent.then((it) => (check(it), it)));
    for (const fields of status === 200 ? /** @type {Record<string, any>[]} */ (reply.json()) : []) {
      const { type, attempts, code, detail } = fields;
      if (type === "failed") throw Object.assign(new EsubdError(code, address, detail), { callId: id });
      if (!["output", "retry", "reply"].includes(type)) continue;
      const bytes = type === "retry" ? new Uint8Array() : bytesOf(fields);
      yield Object.assign(new Reply(bytes, fields.content_type), { type, attempts });
      if (type === "reply") return;
    }
    offset = headers.get("stream-next-offset") ?? "";
    if (!offset || headers.get("stream-closed") === "true") {
      const detail = "The call's events ended with no reply, or a proxy drops Stream-Next-Offset";
      throw Object.assign(new EsubdError("bad_response", address, detail), { callId: id });
    }
  }
}

// A websocket that gets a key's replies.

/**
 * @typedef {object} PsubOptions
 * @property {boolean} [shared] Join a pool.
 * @property {boolean} [confirm] Send each receipt after the loop's body, not on arrival.
 * @property {boolean} [replay] Start with the stored replies that were missed.
 */

/** @typedef {AsyncIterable<Reply> & PsubControls} Psub */

/**
 * @typedef {object} PsubControls
 * @property {() => void} stop Ends the loop, after the messages that already have a receipt.
 * @property {() => Promise<void>} close Leaves, and passes those messages to the other members.
 * @property {readonly Reply[]} unread After closing: the ones that no other member took.
 */

const REPLACED = 4409;
const OPEN = 1;
// A websocket cannot be read more slowly, so a psub that is this far behind leaves to catch up.
const MOST_UNREAD = 8192;
const MOST_UNREAD_BYTES = 8 << 20;

/**
 * On the wire this is always in receipt mode. A browser answers pings by itself, and drops what
 * arrives after `close()`, so in keepalive mode a psub that left would lose messages.
 */
class Subscription {
  /** @type {Reply[]} Without `confirm`, these have had their receipts. */
  unread = [];
  #unreadBytes = 0;
  /** @type {WebSocket | undefined} */
  #socket;
  #closed = Promise.resolve();
  /** @type {EsubdError | undefined} */
  #replaced;
  #stopping = new AbortController();
  #inHand = false;
  #wake = () => {};
  #joinedAt = 0;
  /** @type {Promise<void> | undefined} */
  #closing;
  #session;
  #path;
  #options;
  #handBack;

  /**
   * @param {Session} session
   * @param {string} key
   * @param {KeyOptions & PsubOptions} options
   * @param {(reply: Reply) => Promise<unknown>} handBack
   */
  constructor(session, key, options, handBack) {
    this.#session = session;
    this.#path = `/psub/${segment(key)}`;
    this.#options = options;
    this.#handBack = handBack;
    options.signal?.throwIfAborted();
    options.signal?.addEventListener("abort", this.stop, { signal: this.#stopping.signal });
  }

  stop = () => {
    this.#stopping.abort(this.#options.signal?.reason);
    // The message in hand is still owed its receipt.
    if (!(this.#inHand && this.#options.confirm)) this.#socket?.close(1000);
    this.#wake();
  };

  close() {
    return (this.#closing ??= this.#leave());
  }

  async *[Symbol.asyncIterator]() {
    const { confirm } = this.#options;
    const { signal } = this.#stopping;
    try {
      for (let losses = 0; !this.#closing; ) {
        const socket = this.#socket;
        const isOpen = socket?.readyState === OPEN;
        // The server itself moves whatever lacks a receipt.
        if (confirm && (signal.aborted || !isOpen)) this.unread.length = 0;
        const reply = this.unread.shift();
        if (reply) {
          this.#unreadBytes -= reply.bytes.length;
          this.#inHand = true;
          yield reply;
          this.#inHand = false;
          if (confirm && socket?.readyState === OPEN) socket.send("ok");
        } else if (signal.aborted) {
          return;
        } else if (socket) {
          await new Promise((resolve) => (this.#wake = () => resolve(undefined)));
        } else if (this.#replaced) {
          throw this.#replaced;
        } else {
          losses = now() - this.#joinedAt > LONGEST_PAUSE ? 0 : losses + 1;
          await sleep(backoff(losses), signal)
            .then(() => this.join(true))
            .catch((failure) => signal.aborted || Promise.reject(failure));
        }
      }
    } finally {
      await this.close();
    }
  }

  /** @param {boolean} again */
  async join(again) {
    const session = this.#session;
    const { token = session.token, shared, replay } = this.#options;
    const { signal } = this.#stopping;
    const Socket = session.WebSocket ?? globalThis.WebSocket;
    if (!Socket) {
      throw new TypeError(
        "psub needs a WebSocket: use Node 22, run Node 20 with --experimental-websocket, " +
          "or pass the ws package's class as new Client(address, { WebSocket })",
      );
    }
    const query = { token, shared, replay, confirm: 1, binary: 1, access_token: session.apiToken };
    const target = this.#path + toQuery(query);
    /** @param {string} address */
    const open = (address) => this.#open(new Socket(`ws${address.slice(4)}${target}`), address);
    /** @param {string} address */
    const dial = async (address) => {
      if (await open(address)) return;
      // A websocket does not say why it was refused. HEAD does, and changes nothing.
      const head = { method: "HEAD", path: this.#path, token, signal };
      const { status } = await session.exchange(address, head);
      // The server may have come up between the two.
      if (await open(address)) return;
      signal.throwIfAborted();
      throw refusedUpgrade(address, status, again);
    };
    await session.attempt(dial, { patience: again ? Infinity : undefined, signal });
    this.#joinedAt = now();
  }

  /**
   * @param {WebSocket} socket
   * @param {string} address
   * @returns {Promise<boolean>} Whether it opened.
   */
  #open(socket, address) {
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => this.#receive(socket, new Reply(new Uint8Array(data)));
    return new Promise((resolve) => {
      const timer = setTimeout(() => socket.close(), CONNECT_TIMEOUT * 1000);
      /** @param {boolean} opened */
      const settle = (opened) => (clearTimeout(timer), resolve(opened));
      // Node's own WebSocket follows a failed handshake with no close event.
      socket.onerror = socket.onclose = () => settle(false);
      socket.onopen = () => {
        this.#socket = socket;
        this.#unreadBytes = 0;
        this.#closed = new Promise((closed) => {
          socket.onclose = ({ code, reason }) => {
            if (code === REPLACED) this.#replaced = new EsubdError("replaced", address, reason);
            this.#socket = undefined;
            this.#wake();
            closed();
          };
        });
        if (this.#stopping.signal.aborted) socket.close(1000);
        settle(true);
      };
    });
  }

  /**
   * @param {WebSocket} socket
   * @param {Reply} reply
   */
  #receive(socket, reply) {
    if (socket.readyState !== OPEN) return;
    this.unread.push(reply);
    this.#unreadBytes += reply.bytes.length;
    this.#wake();
    // With `confirm`, the server's window is the bound.
    if (this.#options.confirm) return;
    socket.send("ok");
    const { length } = this.unread;
    if (length >= MOST_UNREAD || (length > 1 && this.#unreadBytes > MOST_UNREAD_BYTES)) {
      socket.close(1000);
    }
  }

  async #leave() {
    this.#inHand = false;
    this.stop();
    await within(this.#closed, CONNECT_TIMEOUT);
    if (this.#options.confirm) this.unread.length = 0;
    try {
      for (; this.unread.length > 0; this.unread.shift()) await this.#handBack(this.unread[0]);
    } catch (failure) {
      if (!(failure instanceof EsubdError)) throw failure;
      const lost = `${this.unread.length} messages that nobody else took (${failure.detail})`;
      console.warn(`esubd: ${this.#path} closed with ${lost}; they are in .unread`);
    }
  }
}

/**
 * @param {string} address
 * @param {number} status Of a HEAD on the key.
 * @param {boolean} again A psub that has worked before is given the benefit of the doubt.
 */
function refusedUpgrade(address, status, again) {
  /** @type {Record<number, [string, string]>} */
  const causes = {
    200: ["shared_mismatch", "The key is held with another `shared` value"],
    400: ["refused", "The key or the token is too long (ESUB_MAX_KEY)"],
    401: ["unauthorized", "Wrong or missing API token: pass the server's as apiToken"],
    403: ["token_mismatch", "Sub already exists, token mismatch"],
  };
  if (!causes[status] || (again && status === 200)) {
    return unreachable(address, "Cannot open a websocket; does a proxy drop the upgrade?");
  }
  return new EsubdError(causes[status][0], address, causes[status][1]);
}

// What a worker tells the server about a handler's result.

/** The bytes of a reason that the server keeps. */
const LONGEST_REASON = 4096;
/** Seconds before a failed call runs again. Its caller is waiting, so this does not grow. */
const CALL_RETRY_DELAY = 1;
const LONGEST_BACKOFF = 300;

/** @type {WeakSet<Job>} Their handlers are not to be aborted for the leases that they ended. */
const settledByHand = new WeakSet();

/** @type {(job: Job, action: string) => string} */
const leasePath = (job, action) =>
  `/queues/${segment(job.queue)}/leases/${segment(job.lease)}/${action}`;

class Settlement {
  /**
   * @param {"ack" | "nack"} action
   * @param {Record<string, unknown>} query
   * @param {string | ArrayBuffer | ArrayBufferView} [body] An ack's reply, or a nack's reason.
   * @param {string} [contentType]
   */
  constructor(action, query = {}, body, contentType) {
    this.action = action;
    this.query = query;
    this.body = body;
    this.contentType = contentType;
  }

  /** @param {Job} job */
  request(job) {
    const { query, body, contentType } = this;
    return { method: "POST", path: leasePath(job, this.action), query, body, contentType };
  }

  /** @param {Job} job */
  message({ lease }) {
    const { action: type, body } = this;
    if (type === "nack") return { type, lease, ...toParameters(this.query), reason: body };
    return { type, lease, ...(body !== undefined && contentFields(body, this.contentType)) };
  }

  /**
   * What to say instead, now that the server has refused this. Undefined if there is nothing.
   * @param {Job} job
   * @param {{code: string, detail: string}} refusal
   * @param {number} [retryDelay]
   */
  instead(job, { code, detail }, retryDelay) {
    const { action, query, body } = this;
    if (code === "lease_lost") return undefined;
    if (action === "ack") return failed(job, `The reply was refused: ${detail}`, retryDelay);
    if (code === "body_too_large" && typeof body === "string" && body) {
      return new Settlement(action, query, body.slice((body.length >> 1) + 1));
    }
    // An older server's nack has only `to`, and a delay in seconds.
    if (!("final" in query || "count" in query || query.delay === "backoff")) return undefined;
    const doubled = Math.min(2 ** (job.attempts - 1), LONGEST_BACKOFF);
    const delay = query.delay === "backoff" ? doubled : query.delay;
    return new Settlement(action, { to: query.to, delay }, body);
  }
}

const GIVEN_BACK = new Settlement("nack", { count: 0, to: "front" });

/**
 * Throws if the result cannot be a call's reply.
 * @param {Job} job
 * @param {unknown} result
 */
async function succeeded(job, result) {
  if (!job.isCall || result === undefined || result === null) return new Settlement("ack");
  const { body, contentType } = resultContent(result);
  return new Settlement("ack", {}, body instanceof Blob ? await body.arrayBuffer() : body, contentType);
}

/**
 * @param {Job} job
 * @param {unknown} failure
 * @param {number} [retryDelay]
 */
function failed(job, failure, retryDelay) {
  if (failure instanceof Snooze) return new Settlement("nack", { count: 0, delay: failure.delay });
  console.error("esubd: job %s of %s failed:", job.id, job.queue, failure);
  const delay = retryDelay ?? (job.isCall ? CALL_RETRY_DELAY : "backoff");
  return new Settlement("nack", failure instanceof Fail ? { final: 1 } : { delay }, reason(failure));
}

/**
 * The stack and the causes, cut to fit, and then the error, which is what a short view shows.
 * @param {any} failure
 */
function reason(failure) {
  const ending = clip(describe(failure), LONGEST_REASON / 2);
  const story = [];
  for (let link = failure, depth = 0; link instanceof Error && depth < 5; link = link.cause, depth++) {
    const frames = String(link.stack ?? "").replace(describe(link), "").split("\n");
    story.push(...frames.filter(Boolean).map((frame) => `    ${frame.trim()}`));
    if (link.cause !== undefined) story.push(`  caused by ${describe(link.cause)}`);
  }
  const start = clip(story.join("\n"), LONGEST_REASON - 1 - new TextEncoder().encode(ending).length);
  return start ? `${start}\n${ending}` : ending;
}

/** @param {unknown} thrown Which can be anything. */
function describe(thrown) {
  try {
    return typeof thrown === "object" && !(thrown instanceof Error) && !Object(thrown).message
      ? JSON.stringify(thrown) ?? "undefined"
      : String(thrown instanceof Error ? thrown : (Object(thrown).message ?? thrown));
  } catch {
    return Object.prototype.toString.call(thrown);
  }
}

/** @type {(text: string, bytes: number) => string} */
const clip = (text, bytes) =>
  wellFormed(text.slice(0, new TextEncoder().encodeInto(text, new Uint8Array(bytes)).read));

// A call's output, from its handler until the server has stored it.

/** With so many bytes unstored, an emit waits. */
const OUTPUT_WINDOW = 1 << 20;
/** The most that is held for a handler that does not wait, or to be joined into a reply. */
const MOST_OUTPUT = 64 << 20;
/** About what an event costs besides its body. */
const EVENT_OVERHEAD = 128;
/** Seconds for which a handler that awaits only its emits may keep the event loop to itself. */
const LONGEST_TURN = 0.05;

/** @type {(body: ReturnType<typeof resultContent>["body"]) => number} */
const weight = (body) =>
  EVENT_OVERHEAD + (typeof body === "string" ? body.length : body instanceof Blob ? body.size : body.byteLength);

class Output {
  /** @type {(ReturnType<typeof resultContent> & {seq?: number})[]} With a `seq`, one may have arrived. */
  #unstored = [];
  #bytes = 0;
  #nextSeq = 0;
  #turnStart = now();
  /** The first half of a character that the last text ended with. */
  #half = "";
  /** @type {Promise<void> | undefined} */
  #sending;
  #session;
  #holder;

  /**
   * @param {Session} session
   * @param {{job: Job, feed?: Feed, lease: number, refused: (why: {code: string, detail: string}) => void}} holder
   *   `refused` ends the attempt.
   */
  constructor(session, holder) {
    this.#session = session;
    this.#holder = holder;
  }

  /**
   * Resolves when there is room for more. It never rejects, since it may not be awaited.
   * @param {unknown} value
   */
  add(value) {
    const { job } = this.#holder;
    // Only a durable call has events.
    if (job.callId !== undefined && !job.signal.aborted) {
      const event = resultContent(typeof value === "string" ? this.#wholeCharacters(value) : value);
      this.#unstored.push(event);
      this.#bytes += weight(event.body);
      if (this.#bytes > MOST_OUTPUT) this.#holder.refused({ code: "busy", detail: "await job.emit(), to let it catch up" });
      this.#sending ??= this.#send();
    }
    if (this.#bytes > OUTPUT_WINDOW) return this.stored();
    if (now() - this.#turnStart < LONGEST_TURN) return Promise.resolve();
    return sleep(0).then(() => void (this.#turnStart = now()));
  }

  async stored() {
    await this.#sending;
  }

  /** @param {string} text */
  #wholeCharacters(text) {
    const joined = this.#half + text;
    this.#half = /[\ud800-\udbff]/.test(joined.slice(-1)) ? joined.slice(-1) : "";
    return this.#half ? joined.slice(0, -1) : joined;
  }

  /** All that gathers during one write shares the next. */
  async #send() {
    const holder = this.#holder;
    await undefined;
    for (let giveUp; this.#unstored.length > 0 && !holder.job.signal.aborted; ) {
      const [count, receipt] = await (this.#sendOnSocket() ?? this.#post());
      if (receipt?.ok) {
        for (const { body } of this.#unstored.splice(0, count)) this.#bytes -= weight(body);
        giveUp = undefined;
      } else if (receipt && isPassing(receipt) && now() < (giveUp ??= now() + holder.lease)) {
        await sleep(0.25);
      } else if (receipt) {
        holder.refused(receipt);
        break;
      }
    }
    this.#unstored = [];
    this.#bytes = 0;
    this.#sending = undefined;
  }

  /** @returns {Promise<[number, any]> | undefined} How many went, and their receipt if it came. */
  #sendOnSocket() {
    const { feed, job } = this.#holder;
    if (!feed || feed.wire.hasEnded) return undefined;
    const messages = [];
    for (const event of this.#unstored) {
      const { body, contentType } = event;
      if (body instanceof Blob || isLarge(body)) break;
      const seq = (event.seq ??= this.#nextSeq++);
      messages.push({ type: "emit", lease: job.lease, seq, ...contentFields(body, contentType) });
    }
    return messages.length > 0 ? feed.emit(messages).then((receipt) => [messages.length, receipt]) : undefined;
  }

  /** @returns {Promise<[number, any]>} */
  async #post() {
    const [first] = this.#unstored;
    if (first.seq === undefined) this.#joinText();
    const { body, contentType } = first;
    const query = { seq: (first.seq ??= this.#nextSeq++) };
    const request = { method: "POST", path: leasePath(this.#holder.job, "emit"), query, body, contentType };
    try {
      return [1, { ok: check(await this.#session.send({ ...request, patience: 0 })) }];
    } catch (failure) {
      return [1, failure instanceof EsubdError ? failure : { code: "refused", detail: `${failure}` }];
    }
  }

  /** Each request costs a sync, so the text that has gathered becomes one event. */
  #joinText() {
    const [first] = this.#unstored;
    /** @type {(event: typeof first) => boolean} */
    const isText = (event) => typeof event?.body === "string" && event.contentType !== "application/json";
    let count = 1;
    while (isText(first) && isText(this.#unstored[count]) && weight(first.body) + weight(this.#unstored[count].body) < 16_384) {
      first.body = `${first.body}${this.#unstored[count++].body}`;
    }
    this.#unstored.splice(1, count - 1);
    this.#bytes -= (count - 1) * EVENT_OVERHEAD;
  }
}

/**
 * A handler's result. A generator or an async iterable is run, and what it yields emitted; its
 * result is what it returns, or else its yields joined, if all were text or bytes.
 * @param {Job} job
 * @param {any} result
 */
async function streamed(job, result) {
  const steps = result?.[Symbol.toStringTag] === "Generator" ? result : result?.[Symbol.asyncIterator]?.();
  if (!steps) return result;
  /** @type {any[] | undefined} */
  let parts = job.isCall ? [] : undefined;
  let size = 0;
  for (;;) {
    const { done, value } = await steps.next();
    if (done) return value ?? (parts?.every((part) => typeof part === "string") ? parts.join("") : parts && new Blob(parts));
    try {
      job.signal.throwIfAborted();
      const content = parts && resultContent(value);
      if (content?.contentType === "application/json") parts = undefined;
      if (parts && content) {
        parts.push(content.body);
        size += weight(content.body) - EVENT_OVERHEAD;
        if (size > MOST_OUTPUT) throw new RangeError("the output is too large to be a reply");
      }
      await job.emit(value);
    } catch (failure) {
      // So that its `finally` runs.
      await steps.return?.();
      throw failure;
    }
  }
}

// A job in a worker's hands, from its arrival until the server has its settlement.

const REPEAT_AFTER = 0.5;

class Delivery {
  #control = new AbortController();
  /** @type {((settlement: Settlement) => void) | undefined} Set while the handler runs. */
  #finish;
  #extendedAt = now();
  /** @type {Output} */
  #output;
  #session;
  #terms;

  /**
   * @param {Session} session
   * @param {{lease: number, retryDelay?: number, timeout: number}} terms
   * @param {Record<string, any>} fields
   * @param {Feed} [feed] The socket that holds its lease. With none, HTTP must.
   */
  constructor(session, terms, fields, feed) {
    this.#session = session;
    this.#terms = terms;
    this.job = new Job(fields, (value) => this.#output.add(value), this.#control.signal);
    /** Its lease ends with its socket. */
    this.isLive = "live" in fields;
    this.feed = feed;
    this.lease = terms.lease;
    this.#output = new Output(session, this);
  }

  /**
   * @param {(job: Job) => unknown} handler
   * @returns {Promise<Settlement>}
   */
  run(handler) {
    const { job } = this;
    const { timeout, retryDelay } = this.#terms;
    return new Promise((resolve) => {
      const timer = alarm(timeout, () => {
        const late = new DOMException(`the handler ran for over ${timeout} s`, "TimeoutError");
        this.#interrupt(late, job.signal.aborted ? GIVEN_BACK : failed(job, late, retryDelay));
      });
      const finish = (this.#finish = (settlement) => {
        clearTimeout(timer);
        this.#finish = undefined;
        resolve(settlement);
      });
      // Not at once: the jobs that came with this one must be noted before a handler can block.
      Promise.resolve(job)
        .then(handler)
        .then((result) => streamed(job, result))
        .finally(() => this.#output.stored())
        .then((result) => succeeded(job, result))
        .then(finish, (failure) => finish(job.signal.aborted ? GIVEN_BACK : failed(job, failure, retryDelay)));
    });
  }

  /** The job is no longer ours. Its handler keeps its place until it returns. */
  revoke() {
    if (!this.#finish || settledByHand.has(this.job)) return;
    this.#control.abort(new DOMException("the job was cancelled, or its lease ended", "AbortError"));
  }

  /** @param {{code: string, detail: string}} why Some of its output was not stored. */
  refused({ code, detail }) {
    if (code === "lease_lost" || !this.#finish) return this.revoke();
    const cause = new Error(`The output was refused: ${detail}`);
    this.#interrupt(cause, failed(this.job, cause.message, this.#terms.retryDelay));
  }

  giveBack() {
    this.#interrupt(new DOMException("the worker is stopping", "AbortError"), GIVEN_BACK);
  }

  /** @param {Feed} feed A new socket. If it refuses the lease, HTTP will find out why. */
  async adopt(feed) {
    if (!this.#finish || this.job.signal.aborted) return;
    this.feed = feed;
    const receipt = await feed.ask({ type: "extend", lease: this.job.lease });
    if (!receipt?.ok && this.feed === feed) this.feed = undefined;
  }

  /** @param {number} period Seconds between extensions by HTTP. */
  async extend(period) {
    const askedAt = now();
    if (this.isLive || this.job.signal.aborted || askedAt - this.#extendedAt < period) return;
    const { lease } = this.#terms;
    // Short, so that a frozen node leaves time to try another.
    const timeout = Math.min(Math.max(lease / 6, 1), this.#session.timeout);
    const request = { method: "POST", path: leasePath(this.job, "extend"), query: { lease } };
    this.#extendedAt = Infinity;
    try {
      const answer = await this.#session.send({ ...request, timeout, patience: 0 });
      if (!check(answer, "lease_lost")) this.revoke();
    } catch (failure) {
      // The next round tries again.
      if (!(failure instanceof EsubdError)) throw failure;
    } finally {
      this.#extendedAt = askedAt;
    }
  }

  /** @param {Settlement} settlement */
  async settle(settlement) {
    const { job } = this;
    const { lease, retryDelay } = this.#terms;
    // Leases outlive a restart of the server, so it is worth trying for as long as one lasts.
    const giveUp = now() + lease;
    for (;;) {
      const receipt = (await this.#tell(settlement)) ?? (await this.#post(settlement, giveUp));
      if (receipt.ok || receipt.cancelled) return;
      if (isPassing(receipt) && now() < giveUp) {
        await sleep(REPEAT_AFTER);
        continue;
      }
      const next = isPassing(receipt) ? undefined : settlement.instead(job, receipt, retryDelay);
      if (next) {
        settlement = next;
        continue;
      }
      // Its socket would renew the lease for ever.
      if (receipt.code !== "lease_lost") this.feed?.wire.close();
      if (job.signal.aborted || settledByHand.has(job)) return;
      return console.warn("esubd: job %s of %s may run again: %s", job.id, job.queue, receipt.detail);
    }
  }

  /**
   * Resolves to the socket's receipt, or to undefined if there is no socket.
   * @param {Settlement} settlement
   */
  async #tell(settlement) {
    const { feed, job } = this;
    if (!feed || feed.wire.hasEnded) return undefined;
    // A frame that is too large would close the socket, and so fail the other live calls on it.
    if (isLarge(settlement.body ?? "")) {
      const answer = await this.#session.exchange(feed.address, settlement.request(job)).catch(() => {});
      if (answer?.status === 413) return refusal(answer);
      // Its slot is freed only on the socket.
      if (answer?.status === 204) return feed.ask(GIVEN_BACK.message(job)).then(() => ({ ok: true }));
    }
    return feed.ask(settlement.message(job));
  }

  /**
   * @param {Settlement} settlement
   * @param {number} giveUp
   * @returns {Promise<any>} A receipt, as a socket would give it.
   */
  async #post(settlement, giveUp) {
    if (this.isLive) return { cancelled: true };
    try {
      const patience = giveUp - now();
      return { ok: check(await this.#session.send({ ...settlement.request(this.job), patience })) };
    } catch (failure) {
      if (failure instanceof EsubdError) return failure;
      throw failure;
    }
  }

  /**
   * @param {Error} cause
   * @param {Settlement} settlement
   */
  #interrupt(cause, settlement) {
    if (!this.#finish) return;
    this.#finish(settlement);
    this.#control.abort(cause);
  }
}

// A worker's socket: jobs come in, and each ack, nack and extend gets a receipt.

class Feed {
  /** @type {Map<string, ((receipt?: Record<string, any>) => void)[]>} By lease, oldest first. */
  #due = new Map();
  /** @type {Map<string, (answer?: Record<string, any>) => void>} By lease. */
  #emitting = new Map();
  /** It opens on hold, so that running jobs can be adopted before new ones take their slots. */
  #isOnHold = true;
  #wantsJobs = false;
  /** @type {(() => void) | undefined} */
  #onHeld;
  /** Resolves once no job is on its way. */
  held = Promise.resolve();
  /** Seconds without a message. Time for which the program stood still does not count. */
  silence = 0;
  /** The part of that for which it has owed an answer. */
  unanswered = 0;

  /**
   * @param {Session} session
   * @param {string} address
   * @param {string} path
   * @param {Record<string, unknown>} query
   * @param {(message: Record<string, any>) => void} hear Gets jobs and cancels.
   */
  constructor(session, address, path, query, hear) {
    this.address = address;
    this.wire = new Wire(session, address, path, { ...query, cancel: 1, hold: 1 }, (message) => {
      this.silence = this.unanswered = 0;
      if (message.type === "settled") this.#receipt(message);
      else if (message.type === "emitted") this.#emitting.get(message.lease)?.(message);
      else if (message.type === "held") this.#heard();
      else hear(message);
    });
    this.wire.closed.then(() => {
      this.#heard();
      for (const resolve of [...this.#due.values(), ...this.#emitting.values()].flat()) resolve();
    });
  }

  /**
   * Resolves to the receipt, or to undefined if the socket ends first.
   * @param {{type: string, lease: string}} message
   * @returns {Promise<Record<string, any> | undefined>}
   */
  ask(message) {
    return new Promise((resolve) => {
      if (this.wire.hasEnded) return resolve(undefined);
      this.#due.set(message.lease, [...(this.#due.get(message.lease) ?? []), resolve]);
      this.wire.post(JSON.stringify(message));
    });
  }

  /**
   * As `ask`, for one lease's emits: the receipt is their first failure, unless all were stored.
   * @param {{type: string, lease: string, seq: number}[]} messages
   * @returns {Promise<Record<string, any> | undefined>}
   */
  emit(messages) {
    const { lease, seq } = messages[messages.length - 1];
    /** @type {Record<string, any> | undefined} */
    let failure;
    return new Promise((resolve) => {
      this.#emitting.set(lease, (answer) => {
        if (!answer?.ok) failure ??= answer;
        if (answer && answer.seq < seq) return;
        this.#emitting.delete(lease);
        resolve(answer?.ok ? answer : failure);
      });
      for (const message of messages) this.wire.post(JSON.stringify(message));
    });
  }

  /** @param {boolean} wantsJobs */
  want(wantsJobs) {
    this.#wantsJobs = wantsJobs;
    if (!wantsJobs && !this.#isOnHold) {
      this.#hold();
    } else if (wantsJobs && this.#isOnHold && !this.#onHeld) {
      this.#isOnHold = false;
      this.wire.post('{"type":"resume"}');
    }
  }

  /** @param {number} seconds That have passed. */
  bear(seconds) {
    this.silence += seconds;
    if (this.#isOwed) this.unanswered += seconds;
  }

  /**
   * Makes the server say something, since scripts cannot ping.
   * @param {string} [lease] One that it holds: extending that disturbs less than a hold.
   */
  probe(lease) {
    if (this.#isOwed) return;
    if (lease) this.ask({ type: "extend", lease });
    else this.#hold();
  }

  get #isOwed() {
    return this.#onHeld !== undefined || this.#due.size > 0;
  }

  #hold() {
    if (this.#onHeld || this.wire.hasEnded) return;
    this.#isOnHold = true;
    this.held = new Promise((resolve) => (this.#onHeld = resolve));
    this.wire.post('{"type":"hold"}');
  }

  #heard() {
    this.#onHeld?.();
    this.#onHeld = undefined;
    this.want(this.#wantsJobs);
  }

  /** @param {Record<string, any>} receipt */
  #receipt(receipt) {
    const waiting = this.#due.get(receipt.lease);
    waiting?.shift()?.(receipt);
    if (waiting?.length === 0) this.#due.delete(receipt.lease);
  }
}

// In Node, a thread that extends a worker's leases while a handler blocks the event loop.

class Keeper {
  /** @type {Int32Array | undefined} */
  #pulse;
  #thread;
  #query;

  /**
   * @param {Session} session
   * @param {number} lease
   */
  constructor({ addresses, apiToken }, lease) {
    this.#query = toQuery({ lease });
    /** @param {Error} cause */
    const warn = (cause) => console.warn(`esubd: a handler that blocks can lose its lease: ${cause}`);
    try {
      const threads = node?.getBuiltinModule?.("node:worker_threads");
      if (!threads) return;
      this.#pulse = new Int32Array(new SharedArrayBuffer(4));
      const workerData = { addresses, apiToken, lease, pulse: this.#pulse };
      const source = `(${keep})(require("node:worker_threads"))`;
      this.#thread = new threads.Worker(source, { eval: true, execArgv: [], workerData });
      this.#thread.on("error", warn).unref();
    } catch (cause) {
      warn(/** @type {Error} */ (cause));
    }
  }

  /** Shows that the event loop turns. Due twelve times in a lease. */
  beat() {
    if (this.#pulse) Atomics.add(this.#pulse, 0, 1);
  }

  /**
   * @param {Job} job
   * @param {boolean} isHeld
   */
  note(job, isHeld) {
    this.#thread?.postMessage([leasePath(job, "extend") + this.#query, isHeld]);
  }

  close() {
    this.#thread?.terminate();
  }
}

/**
 * Runs in the thread from its source text, so it can use nothing outside itself.
 * @param {{parentPort: any, workerData: {addresses: string[], apiToken: string, lease: number,
 *   pulse: Int32Array}}} thread
 */
function keep({ parentPort, workerData: { addresses, apiToken, lease, pulse } }) {
  const targets = new Set();
  parentPort.on("message", (/** @type {[string, boolean]} */ [target, isHeld]) =>
    isHeld ? targets.add(target) : targets.delete(target),
  );
  const headers = new Headers(apiToken ? { authorization: `Bearer ${apiToken}` } : {});
  const period = Math.ceil(Math.min(lease / 6, 3600) * 1000);
  let lastBeat = 0;
  let turn = 0;
  setInterval(() => {
    const isBlocked = lastBeat === (lastBeat = Atomics.load(pulse, 0));
    if (!isBlocked) return;
    // The nodes take turns, so one that is down costs only a round.
    const address = addresses[turn++ % addresses.length];
    for (const target of targets) {
      fetch(address + target, { method: "POST", headers, signal: AbortSignal.timeout(6 * period) })
        .then((response) => response.arrayBuffer())
        .catch(() => {});
    }
  }, period);
}

// Getting jobs for a handler: from a socket, or by HTTP while no socket is to be had.

/**
 * @typedef {object} WorkOptions
 * @property {number} [concurrency] Jobs at a time. 1.
 * @property {number} [lease] Seconds until a crashed worker's job goes to another. 30.
 * @property {number} [retryDelay] Seconds before a failed job runs again. By default the queue's
 *   backoff, and 1 for a call.
 * @property {number} [timeout] Seconds after which a handler is aborted, and its job has failed.
 * @property {string} [label] Only jobs with this label.
 * @property {string} [name] The name in `/workers`.
 * @property {AbortSignal} [signal] Stops the worker, in place of SIGTERM and Ctrl-C.
 * @property {number} [grace] Seconds after a stop until running jobs are given back. `Infinity`.
 */

const LARGEST_BATCH = 1000;
/** A take is never aborted, since a job may be on its way, so this is how long a stop can take. */
const TAKE_WAIT = 1;
/** With no socket, only an extension brings news of a cancel. */
const CANCEL_POLL = 0.6;
const MOST_POLLS_A_SECOND = 100;
const IDLE_PROBE = 30;
const STOP_SIGNALS = ["SIGTERM", "SIGINT"];

class JobWorker {
  /** @type {Map<string, Delivery>} By lease. */
  #deliveries = new Map();
  #running = 0;
  /** @type {Feed | undefined} */
  #feed;
  /** @type {Keeper | undefined} */
  #keeper;
  #stopping = new AbortController();
  #isGivingBack = false;
  /** @type {ReturnType<typeof alarm>} */
  #graceTimer;
  /** @type {number | undefined} A server that was never there is an error; one that goes away is waited for. */
  #patience;
  #wake = () => {};
  #session;
  #path;
  #handler;
  #terms;
  #query;

  /**
   * @param {Session} session
   * @param {string | readonly string[]} queues
   * @param {(job: Job) => unknown} handler
   * @param {WorkOptions} options
   */
  constructor(session, queues, handler, options) {
    const { concurrency = 1, lease = 30, retryDelay, timeout = Infinity, ...others } = options;
    const { label, name = defaultName(), signal, grace = Infinity, ...unknown } = others;
    refuseUnknown(unknown);
    if (typeof handler !== "function") throw new TypeError("the handler must be a function of one job");
    if (!(Number.isInteger(concurrency) && concurrency > 0 && Number.isFinite(lease) && lease > 0)) {
      throw new RangeError("concurrency must be a whole number, and it and lease positive");
    }
    if (!isDelay(retryDelay ?? 0)) throw new RangeError("retryDelay must be seconds, from 0 to 100 years");
    if (!(timeout > 0 && grace >= 0)) throw new RangeError("grace must be 0 or more, and timeout positive");
    this.#session = session;
    this.#path = queuesPath(queues);
    this.#handler = handler;
    this.#terms = { concurrency, lease, retryDelay, timeout, signal, grace };
    this.#query = { lease, label: toName(label, "label"), worker: toName(name, "name") };
  }

  async run() {
    const { lease, signal } = this.#terms;
    if (signal?.aborted) return;
    const tick = Math.min(lease / 12, 0.2);
    const ticker = setInterval(() => this.#tick(tick), tick * 1000);
    this.#keeper = new Keeper(this.#session, lease);
    const drained = this.#fetch().finally(() => {
      this.#stop();
      return this.#until(() => this.#deliveries.size === 0);
    });
    /** @param {string} name */
    const onSignal = async (name) => {
      if (!this.#isStopping) return this.#stop();
      this.#giveBack();
      await within(drained.catch(() => {}), LONGEST_PAUSE);
      node.off(name, onSignal);
      // The last worker lets the signal do what it would have done.
      if (node.listenerCount(name) === 0) node.kill(node.pid, name);
    };
    if (signal) signal.addEventListener("abort", this.#stop);
    else for (const name of STOP_SIGNALS) node?.on(name, onSignal);
    try {
      await drained;
    } finally {
      clearInterval(ticker);
      clearTimeout(this.#graceTimer);
      this.#keeper.close();
      signal?.removeEventListener("abort", this.#stop);
      for (const name of STOP_SIGNALS) node?.off(name, onSignal);
    }
  }

  get #isStopping() {
    return this.#stopping.signal.aborted;
  }

  #stop = () => {
    if (this.#isStopping) return;
    this.#stopping.abort();
    this.#graceTimer = alarm(this.#terms.grace, () => this.#giveBack());
    this.#feed?.want(false);
    this.#wake();
  };

  #giveBack() {
    this.#isGivingBack = true;
    for (const delivery of this.#deliveries.values()) delivery.giveBack();
  }

  /** @param {() => boolean} condition Only one may be waited for at a time. */
  async #until(condition) {
    while (!condition()) await new Promise((wake) => (this.#wake = () => wake(undefined)));
  }

  async #fetch() {
    const { signal } = this.#stopping;
    try {
      for (let setbacks = 0; !signal.aborted; setbacks++) {
        const dialledAt = now();
        const terms = { patience: this.#patience, signal };
        const feed = await this.#session.attempt((address) => this.#dial(address), terms);
        const openedAt = now();
        if (feed) await this.#consume(feed);
        if (now() - openedAt > LONGEST_PAUSE) setbacks = 0;
        // A proxy may decline by saying nothing, and that is not to take most of the time.
        const stint = feed ? 0 : Math.min(10 * (openedAt - dialledAt), 60);
        // Also after a socket, since a take is told what is wrong, and moves on to another node.
        await this.#take(now() + Math.max(stint, backoff(setbacks)));
      }
    } catch (failure) {
      if (failure !== signal.reason) throw failure;
    }
  }

  /** @param {string} address */
  async #dial(address) {
    const query = { ...this.#query, prefetch: this.#terms.concurrency };
    /** @type {Feed} */
    const feed = new Feed(this.#session, address, `${this.#path}/consume`, query, (message) => {
      if (message.type === "job") this.#serve(message, feed);
      else if (message.type === "cancel") this.#deliveries.get(message.lease)?.revoke();
    });
    return (await feed.wire.opened) ? feed : undefined;
  }

  /** @param {Feed} feed */
  async #consume(feed) {
    this.#feed = feed;
    this.#patience = Infinity;
    for (const delivery of this.#deliveries.values()) delivery.adopt(feed);
    this.#offerRoom();
    feed.wire.closed.then(() => this.#wake());
    await this.#until(() => feed.wire.hasEnded || this.#isStopping);
    await feed.held;
    await this.#until(() => feed.wire.hasEnded || this.#deliveries.size === 0);
    feed.wire.close();
    this.#feed = undefined;
    for (const delivery of this.#deliveries.values()) if (delivery.isLive) delivery.revoke();
    if (!this.#isStopping) console.warn(`esubd at ${feed.address}: No answer; the worker reconnects`);
  }

  /** @param {number} end */
  async #take(end) {
    const session = this.#session;
    const path = `${this.#path}/batch/take`;
    const room = () => Math.min(this.#terms.concurrency - this.#deliveries.size, LARGEST_BATCH);
    do {
      await this.#until(() => room() > 0 || this.#isStopping || now() >= end);
      if (room() <= 0 || this.#isStopping) return;
      const wait = this.#patience ? Math.min(Math.max(end - now(), 0), TAKE_WAIT) : 0;
      const request = { method: "POST", path, query: { ...this.#query, max: room(), wait } };
      const terms = { patience: this.#patience, signal: this.#stopping.signal };
      const answer = await session.attempt((address) => session.exchange(address, request), terms);
      check(answer);
      this.#patience = Infinity;
      for (const fields of /** @type {{jobs: []}} */ (answer.reply.json()).jobs) this.#serve(fields);
    } while (now() < end);
  }

  /**
   * @param {Record<string, any>} fields
   * @param {Feed} [feed]
   */
  async #serve(fields, feed) {
    const delivery = new Delivery(this.#session, this.#terms, fields, feed);
    const { job, isLive } = delivery;
    this.#deliveries.set(job.lease, delivery);
    if (!isLive) this.#keeper?.note(job, true);
    let settlement = GIVEN_BACK;
    // One that was taken by HTTP runs even after a stop: an older server counts every nack.
    if (this.#isGivingBack || (feed && !this.#hasRoom)) {
      feed?.want(false);
    } else {
      this.#running++;
      settlement = await delivery.run(this.#handler);
      this.#running--;
      this.#offerRoom();
    }
    await delivery.settle(settlement);
    this.#deliveries.delete(job.lease);
    if (!isLive) this.#keeper?.note(job, false);
    this.#wake();
  }

  /** The server counts slots too, but not those of handlers that it has no lease for. */
  get #hasRoom() {
    return this.#running < this.#terms.concurrency && !this.#isStopping;
  }

  #offerRoom() {
    if (this.#hasRoom) this.#feed?.want(true);
  }

  /** @param {number} seconds */
  #tick(seconds) {
    const { lease } = this.#terms;
    const deliveries = [...this.#deliveries.values()];
    const size = deliveries.length;
    const feed = this.#feed;
    this.#keeper?.beat();
    const quiet = this.#isStopping ? seconds : Math.min(size > 0 ? lease / 8 : Infinity, IDLE_PROBE);
    if (feed) {
      feed.bear(seconds);
      if (feed.silence > quiet) feed.probe(deliveries.find((it) => it.feed === feed)?.job.lease);
      const patience = this.#isStopping ? LONGEST_PAUSE : this.#session.timeout;
      if (feed.unanswered > patience) feed.wire.abort();
    }
    const period = Math.min(lease / 3, Math.max(CANCEL_POLL, size / MOST_POLLS_A_SECOND));
    // A frozen node renews nothing, and is doubted early enough to extend through another.
    const renewing = feed && feed.silence <= lease / 4 ? feed : null;
    for (const delivery of deliveries) if (delivery.feed !== renewing) delivery.extend(period);
    this.#wake();
  }
}

const defaultName = () => node && `${node.getBuiltinModule?.("node:os").hostname() ?? "node"}-${node.pid}`;

// The methods.

/**
 * `wait` is in seconds, or `Infinity`; 30. The same `id` again joins the job, or returns its reply.
 * A `live` call is faster, since it is not stored: it ends with its caller or its `wait`.
 * @typedef {JobOptions & {wait?: number, id?: string, live?: boolean}} CallOptions
 */

/**
 * @typedef {object} CallStatus
 * @property {"ready" | "delayed" | "leased" | "done" | "failed" | "cancelled"} state
 * @property {number} [ahead] The jobs before a ready one, up to 1,000.
 * @property {number} [attempts] Until it ends.
 * @property {Reply} [reply]
 * @property {string} [reason]
 */

/**
 * @typedef {object} JobStatus
 * @property {Job} job
 * @property {"ready" | "delayed" | "leased" | "dead"} state
 * @property {number} [ahead] The jobs before a ready one, up to 1,000.
 * @property {string} [worker]
 * @property {string} [reason] Of its last failure.
 */

export class Client {
  #session;
  #caller;

  /**
   * @param {string | readonly string[]} addresses `HOST`, `HOST:PORT` or URLs, tried in turn.
   * @param {ClientOptions} options
   */
  constructor(addresses = "localhost", options = {}) {
    this.#session = new Session(addresses, options);
    this.#caller = new Caller(this.#session);
  }

  /**
   * Adds a job, and resolves to its worker's reply.
   * @param {string} queue
   * @param {Body} body
   * @param {KeyOptions & CallOptions} options
   * @returns {Promise<Reply>}
   */
  async call(queue, body = "", { wait = 30, id, live, token, ...options } = {}) {
    const { query, attributes, trace, contentType, signal, unknown } = readJobOptions(options);
    warnOfUnknown(unknown);
    id = toName(id, "id");
    if (!live) query.id = id || newCallId();
    else if (id || query.delay || query.at) throw new TypeError("a live call takes no id, delay or at");
    else query.live = "1";
    const call = { queue, wait, query, attributes, trace, token, signal, ...toContent(body, contentType) };
    return withCallId(query.id, this.#caller.call(call));
  }

  /**
   * As `call`, with JSON both ways. An empty reply is null.
   * @param {string} queue
   * @param {unknown} [value]
   * @param {KeyOptions & CallOptions} [options]
   * @returns {Promise<unknown>}
   */
  async callJson(queue, value, options) {
    const reply = await this.call(queue, { json: value }, options);
    try {
      return reply.bytes.length > 0 ? reply.json() : null;
    } catch {
      const detail = `The reply from ${queue} is not JSON: ${reply.text().slice(0, 100)}`;
      throw new EsubdError("bad_response", this.#session.addresses.join(", "), detail);
    }
  }

  /**
   * Starts a call, and resolves to its id once it is on disk.
   * @param {string} queue
   * @param {Body} body
   * @param {KeyOptions & JobOptions & {id?: string}} options
   */
  async startCall(queue, body = "", { id, token, ...options } = {}) {
    const { query, unknown, ...request } = readJobOptions(options);
    refuseUnknown(unknown);
    id = toName(id, "id") || newCallId();
    const start = { ...request, method: "POST", path: `/call/${segment(queue)}`, body, token };
    const sent = this.#session.send({ ...start, query: { ...query, id, wait: 0 } });
    await withCallId(id, sent.then((it) => check(it, "call_pending", "call_failed", "call_cancelled")));
    return id;
  }

  /**
   * The reply to a call that was started before. It fails as `call` does.
   * @param {string} queue
   * @param {string} id
   * @param {KeyOptions & {wait?: number}} options
   * @returns {Promise<Reply>}
   */
  async waitCall(queue, id, { wait = 30, ...options } = {}) {
    let address = "";
    const polled = this.#session.poll(aboutCall("GET", queue, id, options), wait, (answer) => {
      address = answer.address;
      return check(answer) && answer.status === 200 ? answer.reply : null;
    });
    return withCallId(id, polled.then((it) => it ?? Promise.reject(outOfTime(address, queue, id, wait))));
  }

  /**
   * A call's events from the first, through any outage. It fails as `call` does.
   * @param {string} queue
   * @param {string} id
   * @param {KeyOptions} options
   */
  events(queue, id, options = {}) {
    return followEvents(this.#session, id, aboutCall("GET", queue, id, options));
  }

  /**
   * `startCall`, and then `events`. Leaving the loop does not cancel the call.
   * @param {string} queue
   * @param {Body} body
   * @param {KeyOptions & JobOptions & {id?: string}} options
   */
  async *stream(queue, body = "", options = {}) {
    const { token, signal } = options;
    yield* this.events(queue, await this.startCall(queue, body, options), { token, signal });
  }

  /**
   * Null if there is no such call, or its outcome has expired.
   * @param {string} queue
   * @param {string} id
   * @param {KeyOptions} options
   * @returns {Promise<CallStatus | null>}
   */
  async callStatus(queue, id, options = {}) {
    const answer = await this.#session.send(aboutCall("GET", queue, id, options));
    if (answer.status === 200) return { state: "done", reply: answer.reply };
    if (check(answer, "unknown_call", "call_failed", "call_cancelled")) {
      const { state, ahead, attempts } = /** @type {CallStatus} */ (answer.reply.json());
      return { state, ahead, attempts };
    }
    const { code, detail: reason } = refusal(answer);
    return code === "unknown_call" ? null : { state: code === "call_failed" ? "failed" : "cancelled", reason };
  }

  /**
   * Ends a call, and tells its worker. False if it had ended, or there is none.
   * @param {string} queue
   * @param {string} id
   * @param {KeyOptions} options
   */
  async cancelCall(queue, id, options = {}) {
    const answer = await this.#session.send(aboutCall("DELETE", queue, id, options));
    return check(answer, "call_ended", "unknown_call");
  }

  /**
   * Adds a job, and resolves to its id once it is on disk. Only with `unique` is it sent again
   * after a failure that may have let it through.
   * @param {string} queue
   * @param {Body} body
   * @param {JobOptions & {unique?: string}} options
   */
  async push(queue, body = "", { unique, ...options } = {}) {
    const { query, unknown, ...request } = readJobOptions(options);
    refuseUnknown(unknown);
    query.unique = toName(unique, "unique");
    const path = `/queues/${segment(queue)}/jobs`;
    const answer = await this.#session.send({ ...request, method: "POST", path, query, body, once: !query.unique });
    check(answer);
    return /** @type {{id: string}} */ (answer.reply.json()).id;
  }

  /**
   * Null once the job is finished. Like the next two, it needs the admin token.
   * @param {string} queue
   * @param {string} id
   * @returns {Promise<JobStatus | null>}
   */
  async jobStatus(queue, id) {
    const answer = await this.#session.send({ method: "GET", path: jobPath(queue, id) });
    if (!check(answer, "unknown_job")) return null;
    const fields = /** @type {JobStatus} */ (answer.reply.json());
    const { state, ahead, worker, reason } = fields;
    return { job: this.#job(fields), state, ahead, worker, reason };
  }

  /**
   * Removes a job in any state, and tells its worker. False if it was finished.
   * @param {string} queue
   * @param {string} id
   */
  async cancelJob(queue, id) {
    return check(await this.#session.send({ method: "DELETE", path: jobPath(queue, id) }), "unknown_job");
  }

  /**
   * Makes a dead or delayed job ready. False if it is neither.
   * @param {string} queue
   * @param {string} id
   */
  async retryJob(queue, id) {
    const answer = await this.#session.send({ method: "POST", path: `${jobPath(queue, id)}/retry` });
    return check(answer, "unknown_job", "not_waiting");
  }

  /**
   * Leases a job from the first queue that has one, or resolves to null after `wait`.
   * @param {string | readonly string[]} queues
   * @param {{wait?: number, lease?: number, label?: string, worker?: string, signal?: AbortSignal}} options
   */
  async take(queues, { wait = 0, lease, label, worker, signal, ...unknown } = {}) {
    refuseUnknown(unknown);
    // The batch route even for one job, since only JSON carries every attribute exactly.
    const path = `${queuesPath(queues)}/batch/take`;
    const query = { max: 1, lease, label: toName(label, "label"), worker };
    return this.#session.poll({ method: "POST", path, query, signal }, wait, (answer) => {
      check(answer);
      const [fields] = /** @type {{jobs: object[]}} */ (answer.reply.json()).jobs;
      return fields ? this.#job(fields) : null;
    });
  }

  /**
   * Finishes a job. If it is a call, `reply` is the answer.
   * @param {Job} job
   * @param {Body} [reply]
   * @param {{contentType?: string}} options
   */
  async ack(job, reply, { contentType, ...unknown } = {}) {
    refuseUnknown(unknown);
    const request = { method: "POST", path: leasePath(job, "ack"), body: reply, contentType };
    settledByHand.add(job);
    check(await this.#session.send(request));
  }

  /**
   * Gives a job back as a failed attempt; as the last if `final`; as none if `count` is false.
   * @param {Job} job
   * @param {string} reason
   * @param {{delay?: number | "backoff", front?: boolean, final?: boolean, count?: boolean}} options
   */
  async nack(job, reason = "", { delay, front, final, count = true, ...unknown } = {}) {
    refuseUnknown(unknown);
    if (typeof reason !== "string") throw new TypeError("the reason must be a string; options follow it");
    const query = { delay, to: front && "front", final, count: count ? undefined : 0 };
    const request = { method: "POST", path: leasePath(job, "nack"), query, body: reason };
    settledByHand.add(job);
    check(await this.#session.send(request));
  }

  /**
   * Makes the lease end `lease` seconds from now; by default, the queue's setting.
   * @param {Job} job
   * @param {number} [lease]
   */
  async extend(job, lease) {
    check(await this.#session.send({ method: "POST", path: leasePath(job, "extend"), query: { lease } }));
  }

  /**
   * Runs `handler` for each job, and resolves once it has been stopped and its jobs are settled.
   * @param {string | readonly string[]} queues
   * @param {(job: Job) => unknown} handler What it returns answers a call.
   * @param {WorkOptions} options
   */
  async work(queues, handler, options = {}) {
    await new JobWorker(this.#session, queues, handler, options).run();
  }

  /**
   * Changes the settings that are named, and resolves to them all. Like schedules, it needs the
   * admin token.
   * @param {string} queue
   * @param {Partial<QueueSettings>} settings
   * @returns {Promise<QueueSettings>}
   */
  async configure(queue, settings = {}) {
    return settingsOf(await this.#json("PUT", `/queues/${segment(queue)}`, settingsFields(settings)));
  }

  /**
   * Has a job pushed at each instant of `cron`. The same name again replaces it.
   * @param {string} queue
   * @param {string} name
   * @param {string} cron
   * @param {Body} body
   * @param {Omit<JobOptions, "at" | "signal"> & {zone?: string, unique?: string}} options
   * @returns {Promise<Schedule>}
   */
  async setSchedule(queue, name, cron, body = "", { zone, ...options } = {}) {
    const job = await scheduledJob(body, options);
    return scheduleOf(await this.#json("PUT", schedulePath(queue, name), { cron, zone, job }));
  }

  /**
   * @param {string} queue
   * @returns {Promise<Schedule[]>} By name.
   */
  async schedules(queue) {
    return (await this.#json("GET", `/queues/${segment(queue)}/schedules?limit=1000`)).schedules.map(scheduleOf);
  }

  /**
   * False if there was none. The jobs that it has pushed stay.
   * @param {string} queue
   * @param {string} name
   */
  async deleteSchedule(queue, name) {
    return check(await this.#session.send({ method: "DELETE", path: schedulePath(queue, name) }), "unknown_schedule");
  }

  /**
   * Waits for the next reply on a key, for ever or for `wait` seconds.
   * @param {string} key
   * @param {KeyOptions & {wait?: number}} options
   * @returns {Promise<Reply>}
   */
  async sub(key, { wait = Infinity, token, signal, ...unknown } = {}) {
    warnOfUnknown(unknown);
    // In one piece: a reply sent between two polls would find nobody.
    const request = { token, signal, method: "GET", path: `/sub/${segment(key)}`, longest: Infinity };
    const answer = await this.#session.send({ ...request, deadline: deadline(wait) });
    if (answer.status === 200) return answer.reply;
    if (answer.status !== 204) throw refusal(answer);
    throw new EsubdError("timeout", answer.address, `No reply in ${wait} s`, answer.status);
  }

  /**
   * Sends a reply. True if it was delivered, false if it was only stored.
   * @param {string} key
   * @param {Body} body
   * @param {KeyOptions & {psub?: boolean, store?: boolean, contentType?: string}} options
   * @returns {Promise<boolean>}
   */
  async rep(key, body, { psub, store, contentType, token, signal, ...unknown } = {}) {
    warnOfUnknown(unknown);
    const request = { token, signal, method: "POST", path: `/rep/${segment(key)}`, once: true };
    const answer = await this.#session.send({ ...request, ...toContent(body, contentType), query: { psub, store } });
    if (answer.status === 200) return true;
    if (answer.status === 202 || answer.headers.has("esub-stored")) return false;
    throw refusal(answer);
  }

  /**
   * The oldest stored reply after the `seq` in `after`, or null if there is none within `wait`.
   * A reply that came meanwhile and was not stored has `after` as its `seq`.
   * @param {string} key
   * @param {KeyOptions & {after?: number, wait?: number}} options
   * @returns {Promise<(Reply & {seq: number}) | null>}
   */
  async rsub(key, { after, wait = 0, ...options } = {}) {
    const request = { ...keyed("GET", `/rsub/${segment(key)}`, options), query: { after } };
    return this.#session.poll(request, wait, (answer) => {
      const { status, headers, reply } = answer;
      // A proxy's 404 is not plain text.
      if (status === 204 || (status === 404 && reply.contentType?.startsWith("text/plain"))) return null;
      check(answer);
      return Object.assign(reply, { seq: Number(headers.get("esub-seq") ?? after ?? 0) });
    });
  }

  /**
   * Drops the replies that are stored under the key and the token.
   * @param {string} key
   * @param {KeyOptions} options
   */
  async forget(key, options = {}) {
    check(await this.#session.send(keyed("DELETE", `/rsub/${segment(key)}`, options)));
  }

  /**
   * Joins a key, and resolves to its replies. It reconnects by itself, unless it is replaced.
   * @param {string} key
   * @param {KeyOptions & PsubOptions} options
   * @returns {Promise<Psub>}
   */
  async psub(key, { token, signal, shared, confirm, replay, ...unknown } = {}) {
    warnOfUnknown(unknown);
    /** @param {Reply} reply */
    const handBack = (reply) => this.rep(key, reply.bytes, { token, psub: true, store: replay });
    const options = { token, signal, shared, confirm, replay };
    const subscription = new Subscription(this.#session, key, options, handBack);
    await subscription.join(false).catch((failure) => {
      subscription.stop();
      throw failure;
    });
    return subscription;
  }

  /** @type {(method: string, path: string, json?: object) => Promise<any>} */
  async #json(method, path, json) {
    const answer = await this.#session.send({ method, path, body: json && { json } });
    check(answer);
    return answer.reply.json();
  }

  /** @param {object} fields Of a job that no worker holds, so that each emit is a request. */
  #job(fields) {
    /** @type {Job} */
    const job = new Job(fields, async (value) => {
      if (job.callId === undefined) return;
      const request = { method: "POST", path: leasePath(job, "emit"), once: true };
      check(await this.#session.send({ ...request, ...resultContent(value) }));
    });
    return job;
  }
}

/**
 * @param {string} method
 * @param {string} path
 * @param {KeyOptions} options
 */
function keyed(method, path, { token, signal, ...unknown }) {
  refuseUnknown(unknown);
  return { method, path, token, signal };
}

/** @type {(method: string, queue: string, id: string, options: KeyOptions) => ReturnType<typeof keyed>} */
const aboutCall = (method, queue, id, options) =>
  keyed(method, `/call/${segment(queue)}/${segment(id)}`, options);

/** @type {(queue: string, id: string) => string} */
const jobPath = (queue, id) => `/queues/${segment(queue)}/jobs/${segment(id)}`;

// Minting a grant, which is a JWT signed with HS256.

const SHORTEST_SECRET = 32;

/** @type {(value: Uint8Array | string) => string} */
const base64url = (value) => btoa(byteString(value)).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

/**
 * A token that opens the routes in `allow`, such as "POST /call/chat", for `ttl` seconds.
 * @param {string | readonly string[]} allow
 * @param {{secret: string, ttl?: number}} options `secret` is the server's `ESUB_GRANT_SECRET`. Of
 *   several that are joined by commas, the first signs.
 */
export async function grant(allow, options) {
  const { secret = "", ttl = 3600, ...unknown } = options ?? {};
  refuseUnknown(unknown);
  const bytes = new TextEncoder().encode(secret.split(",")[0].trim());
  if (bytes.length < SHORTEST_SECRET) throw new RangeError(`secret needs ${SHORTEST_SECRET} bytes or more`);
  if (!(Number.isFinite(ttl) && ttl > 0)) throw new RangeError("ttl must be positive and finite");
  const entries = [allow].flat();
  for (const entry of entries.filter((it) => !/^[A-Z]+ \/\S*$/.test(it))) {
    throw new TypeError(`${JSON.stringify(entry)} is not a method and a percent-encoded path`);
  }
  const parts = [{ alg: "HS256", typ: "JWT" }, { exp: Math.ceil(Date.now() / 1000 + ttl), allow: entries }];
  const signed = parts.map((part) => base64url(JSON.stringify(part))).join(".");
  const key = await crypto.subtle.importKey("raw", bytes, { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  const signature = await crypto.subtle.sign("HMAC", key, new TextEncoder().encode(signed));
  return `${signed}.${base64url(new Uint8Array(signature))}`;
}
