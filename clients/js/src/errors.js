// What can go wrong, and how the server says so.

/** @import { Reply } from "./content.js" */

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
export const isDelay = (seconds) => Number.isFinite(seconds) && seconds >= 0 && seconds <= 100 * 365 * 86_400;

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
export function refusal({ address, status, reply }) {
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
export function check(answer, ...harmless) {
  if (answer.status >= 200 && answer.status < 300) return true;
  const failure = refusal(answer);
  if (harmless.includes(failure.code)) return false;
  throw failure;
}

/** @type {(address: string, cause: string) => EsubdError} */
export const connectionLost = (address, cause) =>
  new EsubdError("connection_lost", address, `No answer (${cause}); the request may have arrived`);

/** @type {(address: string, detail: string) => EsubdError} */
export const unreachable = (address, detail) => new EsubdError("unreachable", address, detail);

/** @type {(failure: EsubdError) => boolean} */
export const isOutage = ({ status, code }) =>
  status === 503 || ["unreachable", "connection_lost", "unavailable"].includes(code);

/** @type {(receipt: any) => boolean} Whether the same may yet work. A socket gives no status, only a code. */
export const isPassing = (receipt) =>
  isOutage(receipt) || ["store_unavailable", "store_damaged", "busy", "shutting_down"].includes(receipt.code);
