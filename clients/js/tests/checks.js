// Assertions that a page can load too.

import { EsubdError } from "../esubd.js";

export function same(actual, expected) {
  const [a, b] = [JSON.stringify(actual), JSON.stringify(expected)];
  if (a !== b) throw new Error(`got ${a?.slice(0, 500)}, expected ${b?.slice(0, 500)}`);
}

export async function failure(promise, code) {
  const error = await promise.then(() => "no failure", (error) => error);
  same(error instanceof EsubdError ? error.code : String(error), code);
  return error;
}

/** A promise that is awaited later, and so must not count as unhandled meanwhile. */
export const later = (promise) => (promise.catch(() => {}), promise);

export async function until(condition) {
  for (const end = Date.now() + 30_000; !(await condition()); ) {
    if (Date.now() > end) throw new Error(`timed out: ${condition}`);
    await new Promise((resolve) => setTimeout(resolve, 5));
  }
}

export const numbers = (count) => Array.from({ length: count }, (_, number) => String(number));

export const get = async (url) => (await fetch(url)).json();

/** Runs a worker until `stop()`, which resolves when it has ended. */
export function start(client, handler, options) {
  const stopping = new AbortController();
  const ended = later(client.work("q", handler, { ...options, signal: stopping.signal }));
  return () => (stopping.abort(), ended);
}

export const aborted = ({ signal }) =>
  new Promise((_, reject) => signal.addEventListener("abort", () => reject(signal.reason)));

export function gate() {
  let open;
  return Object.assign(new Promise((resolve) => (open = resolve)), { open });
}

/** Keeps the failures that a scenario causes out of the report. */
export const quietly = (scenario) => async (context) => {
  const { error, warn } = console;
  console.error = console.warn = () => {};
  await scenario(context).finally(() => Object.assign(console, { error, warn }));
};
