// Getting a call to a server and its reply back: on a shared socket, or else by HTTP.

import { fitsHeader, segment, toName } from "./arguments.js";
import { SAFE_FRAME, contentFields } from "./content.js";
import { EsubdError, isOutage, refusal } from "./errors.js";
import { LONGEST_IDLE, Line } from "./line.js";
import { LONGEST_POLL } from "./session.js";
import { deadline, now } from "./time.js";
import { framedSize } from "./wire.js";
/** @import { toContent } from "./content.js" */
/** @import { KeyOptions, Session } from "./session.js" */

/** Seconds for which an address that gave no socket is not asked again. */
const REDIAL = 10;
/** A live call waits in one piece, and the server has no word for "for ever". */
const LONGEST_WAIT = 365 * 86_400;
/** Seconds after which Node's `fetch` gives up on an answer, and so would cancel a live call. */
const LONGEST_FETCH = 300;

export class Caller {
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
export function outOfTime(address, queue, id, wait, status) {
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
export function withCallId(id, outcome) {
  return outcome.catch((failure) => {
    if (!(failure instanceof EsubdError)) throw failure;
    // A copy, since calls that waited for the same ping share its failure.
    const own = Object.assign(new EsubdError(failure.code, "", ""), failure, { callId: id });
    throw Object.assign(own, { message: failure.message, stack: failure.stack });
  });
}
