// A worker's socket: jobs come in, and each ack, nack and extend gets a receipt.

import { Wire } from "./wire.js";
/** @import { Session } from "./session.js" */

export class Feed {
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
