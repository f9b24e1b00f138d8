// What a worker tells the server about a handler's result.

import { segment, toParameters } from "./arguments.js";
import { contentFields, resultContent, wellFormed } from "./content.js";
import { Fail, Snooze } from "./errors.js";
/** @import { Job } from "./content.js" */

/** The bytes of a reason that the server keeps. */
const LONGEST_REASON = 4096;
/** Seconds before a failed call runs again. Its caller is waiting, so this does not grow. */
const CALL_RETRY_DELAY = 1;
const LONGEST_BACKOFF = 300;

/** @type {WeakSet<Job>} Their handlers are not to be aborted for the leases that they ended. */
export const settledByHand = new WeakSet();

/** @type {(job: Job, action: string) => string} */
export const leasePath = (job, action) =>
  `/queues/${segment(job.queue)}/leases/${segment(job.lease)}/${action}`;

export class Settlement {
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

export const GIVEN_BACK = new Settlement("nack", { count: 0, to: "front" });

/**
 * Throws if the result cannot be a call's reply.
 * @param {Job} job
 * @param {unknown} result
 */
export async function succeeded(job, result) {
  if (!job.isCall || result === undefined || result === null) return new Settlement("ack");
  const { body, contentType } = resultContent(result);
  return new Settlement("ack", {}, body instanceof Blob ? await body.arrayBuffer() : body, contentType);
}

/**
 * @param {Job} job
 * @param {unknown} failure
 * @param {number} [retryDelay]
 */
export function failed(job, failure, retryDelay) {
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
