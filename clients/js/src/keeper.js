// In Node, a thread that extends a worker's leases while a handler blocks the event loop.

import { toQuery } from "./arguments.js";
import { node } from "./runtime.js";
import { leasePath } from "./settlement.js";
/** @import { Job } from "./content.js" */
/** @import { Session } from "./session.js" */

export class Keeper {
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
