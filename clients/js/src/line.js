// A socket to `/call`, and the calls in flight on it.

import { Reply, bytesOf } from "./content.js";
import { EsubdError, connectionLost } from "./errors.js";
import { abortable, alarm } from "./time.js";
import { Wire } from "./wire.js";
/** @import { Session } from "./session.js" */

/** The server refuses more than 10,000 on one socket. */
const MOST_IN_FLIGHT = 8192;
/** Seconds with no call before the socket is closed: an open one keeps Node from exiting. */
export const LONGEST_IDLE = 0.25;

export class Line {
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
