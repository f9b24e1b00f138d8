// A job in a worker's hands, from its arrival until the server has its settlement.

import { Job, isLarge } from "./content.js";
import { EsubdError, check, isPassing, refusal } from "./errors.js";
import { Output, streamed } from "./output.js";
import { GIVEN_BACK, failed, leasePath, settledByHand, succeeded } from "./settlement.js";
import { alarm, now, sleep } from "./time.js";
/** @import { Feed } from "./feed.js" */
/** @import { Session } from "./session.js" */
/** @import { Settlement } from "./settlement.js" */

const REPEAT_AFTER = 0.5;

export class Delivery {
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
