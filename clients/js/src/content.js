// Bodies, in requests, in JSON messages and in the user's hands.

/** @typedef {string | ArrayBuffer | ArrayBufferView | Blob | {json: unknown}} Body */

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
   * @param {AbortSignal} signal
   */
  constructor(fields, signal = new AbortController().signal) {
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
    /** @type {Record<string, string>} */
    this.attributes = fields.attributes;
    /** Whether a caller waits for the reply. */
    this.isCall = "reply_to" in fields || "call_id" in fields || "live" in fields;
    /** @type {string | undefined} The id of its call, unless that is live. */
    this.callId = fields.call_id;
    /** In a worker, aborted once the handler's result is no longer wanted. */
    this.signal = signal;
  }
}

/** @type {(value: unknown) => value is string | ArrayBuffer | ArrayBufferView | Blob} */
export const isRaw = (value) =>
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
  const view = typeof body === "string" ? encoder.encode(body) : body;
  const bytes = ArrayBuffer.isView(view)
    ? new Uint8Array(view.buffer, view.byteOffset, view.byteLength)
    : new Uint8Array(view);
  return { body_base64: btoa(byteString(bytes)), content_type: contentType };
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
