// Clocks and pauses. Times are in seconds.

export const CONNECT_TIMEOUT = 5;
export const LONGEST_PAUSE = 5;

export const now = () => performance.now() / 1000;

/** @type {(rounds: number) => number} Jittered, so that a fleet does not come back all at once. */
export const backoff = (rounds) => (Math.min(0.1 * 2 ** rounds, LONGEST_PAUSE) * (1 + Math.random())) / 2;

/** @param {number} wait */
export function deadline(wait) {
  if (!(typeof wait === "number" && wait >= 0)) throw new RangeError("wait must be 0 or more");
  return now() + wait;
}

/**
 * @param {number} seconds
 * @param {() => void} ring
 */
export function alarm(seconds, ring) {
  // A longer timer would overflow, and ring at once.
  return seconds < 2e6 ? setTimeout(ring, Math.max(seconds, 0) * 1000) : undefined;
}

/**
 * @param {number} seconds
 * @param {AbortSignal} [signal]
 */
export async function sleep(seconds, signal) {
  let timer;
  try {
    await abortable(new Promise((wake) => (timer = alarm(seconds, () => wake(undefined)))), signal);
  } finally {
    clearTimeout(timer);
  }
}

/**
 * @param {Promise<unknown>} promise
 * @param {number} seconds
 */
export function within(promise, seconds) {
  return new Promise((resolve) => {
    const timer = alarm(seconds, () => resolve(undefined));
    promise.then(() => (clearTimeout(timer), resolve(undefined)));
  });
}

/**
 * @template T
 * @param {Promise<T>} promise
 * @param {AbortSignal} [signal]
 * @returns {Promise<T>}
 */
export function abortable(promise, signal) {
  if (!signal) return promise;
  return new Promise((resolve, reject) => {
    const abort = () => reject(signal.reason);
    if (signal.aborted) abort();
    signal.addEventListener("abort", abort);
    promise.then(resolve, reject).finally(() => signal.removeEventListener("abort", abort));
  });
}
