// Getting jobs for a handler: from a socket, or by HTTP while no socket is to be had.

import { queuesPath, refuseUnknown, toName } from "./arguments.js";
import { Delivery } from "./delivery.js";
import { check, isDelay } from "./errors.js";
import { Feed } from "./feed.js";
import { Keeper } from "./keeper.js";
import { node } from "./runtime.js";
import { GIVEN_BACK } from "./settlement.js";
import { LONGEST_PAUSE, alarm, backoff, now, within } from "./time.js";
/** @import { Job } from "./content.js" */
/** @import { Session } from "./session.js" */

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

export class JobWorker {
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
