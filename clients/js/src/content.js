// Bodies, in requests, in JSON messages and in the user's hands.

/** @typedef {string | ArrayBuffer | ArrayBufferView | Blob | {json: unknown}} Body */

/** The bytes of a frame that every server takes, whatever its limit on bodies. */
export const SAFE_FRAME = 64 * 1024;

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
export function toContent(body, contentType) {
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
export function resultContent(value) {
  // Copied, since a handler may fill its buffer again.
  if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer) return toContent(toBytes(value).slice());
  return toContent(isRaw(value) ? value : { json: value });
}

/** @type {(body: string | ArrayBuffer | ArrayBufferView) => boolean} Whether it might not fit in a frame. */
export const isLarge = (body) => (typeof body === "string" ? 3 * body.length : body.byteLength) > SAFE_FRAME / 2;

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
export const wellFormed = (text) => text.replace(/\p{Surrogate}/gu, "\ufffd");

/**
 * The fields of a message that carry a body.
 * @param {string | ArrayBuffer | ArrayBufferView} body
 * @param {string} [contentType]
 */
export function contentFields(body, contentType) {
  // JSON can make text six times as long, which a large body has no room for.
  if (typeof body === "string" && body.length <= 8192) {
    return { body: wellFormed(body), content_type: contentType };
  }
  const binary = byteString(typeof body === "string" ? body : toBytes(body));
  return { body_base64: btoa(binary), content_type: contentType };
}

/** @param {Record<string, any>} fields */
export function bytesOf({ body, body_base64 }) {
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
export function byteString(value) {
  const bytes = typeof value === "string" ? encoder.encode(value) : value;
  let text = "";
  for (let start = 0; start < bytes.length; start += 8192) {
    text += Reflect.apply(String.fromCharCode, null, bytes.subarray(start, start + 8192));
  }
  return text;
}
