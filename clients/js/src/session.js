// Requests, with retries and failover.

import { fitsHeader, toQuery, toUrl, warnOfUnknown } from "./arguments.js";
import { Reply, byteString, toContent } from "./content.js";
import { EsubdError, connectionLost, isOutage, refusal, unreachable } from "./errors.js";
import { CONNECT_TIMEOUT, abortable, alarm, backoff, deadline, now, sleep } from "./time.js";
/** @import { Body } from "./content.js" */

/**
 * @typedef {object} ClientOptions
 * @property {string} [apiToken] Opens the server.
 * @property {string} [token] The default for keys and calls.
 * @property {number} [timeout] Seconds for an answer, beyond the wait that was asked for. 30.
 * @property {number} [retryFor] Seconds for which a failing request is retried. 5.
 * @property {new (url: string) => object} [WebSocket] For runtimes with no global one.
 */

/**
 * @typedef {object} KeyOptions
 * @property {string} [token] Guards the key or the call.
 * @property {AbortSignal} [signal] Rejects with its reason. On a psub it acts as `stop()`.
 */

// A call waits in pieces, which proxies let through and a frozen node ends.
export const LONGEST_POLL = 25;

/** Gets a request to one of the servers. */
export class Session {
  #preferred = 0;
  /** @type {string | undefined} */
  #reached;
  /** @type {Map<string, Promise<void>>} */
  #pings = new Map();

  /**
   * @param {string | readonly string[]} addresses
   * @param {ClientOptions} options
   */
  constructor(addresses, options) {
    const { apiToken = "", token = "", timeout = 30, retryFor = 5, WebSocket, ...unknown } = options;
    warnOfUnknown(unknown);
    this.addresses = (typeof addresses === "string" ? addresses.split(",") : addresses).map(toUrl);
    if (this.addresses.length === 0) throw new TypeError("addresses is empty");
    if (!fitsHeader(apiToken.trim())) throw new TypeError("apiToken must be printable ASCII");
    if (!(timeout > 0 && retryFor >= 0)) throw new RangeError("timeout or retryFor is too small");
    this.apiToken = apiToken.trim();
    this.token = token;
    this.timeout = timeout;
    this.retryFor = retryFor;
    this.WebSocket = /** @type {typeof globalThis.WebSocket | undefined} */ (WebSocket);
  }

  /** @param {Parameters<Session["exchange"]>[1] & {once?: boolean, patience?: number}} request */
  send(request) {
    return this.attempt((address) => this.exchange(address, request), request);
  }

  /**
   * Repeats a request until `read` finds something in its answer, or `wait` runs out.
   * @template T
   * @param {Parameters<Session["exchange"]>[1]} request
   * @param {number} wait
   * @param {(answer: Awaited<ReturnType<typeof load>>) => T | null} read
   */
  async poll(request, wait, read) {
    const end = deadline(wait);
    for (;;) {
      const found = read(await this.send({ ...request, deadline: wait > 0 ? end : undefined }));
      if (found !== null || now() >= end) return found;
    }
  }

  /**
   * @template T
   * @param {(address: string) => Promise<T>} exchange
   * @param {{once?: boolean, deadline?: number, patience?: number, signal?: AbortSignal}} terms
   */
  async attempt(exchange, { once, deadline, patience = this.retryFor, signal }) {
    const count = this.addresses.length;
    let giveUp;
    for (let failures = 1, index = this.#preferred; ; failures++) {
      try {
        const address = this.addresses[index];
        signal?.throwIfAborted();
        if (this.#reached !== address) await abortable(this.#reach(address), signal);
        const outcome = await exchange(address);
        this.#preferred = index;
        return outcome;
      } catch (failure) {
        if (!(failure instanceof EsubdError && isOutage(failure))) throw failure;
        this.#reached = undefined;
        index = this.#preferred = (index + 1) % count;
        const sent = failure.code !== "unreachable";
        if (sent && once) throw failure;
        giveUp ??= now() + patience;
        // Once a server has had a request that waits, an outage is sat out for as long.
        if (deadline !== undefined) giveUp = sent ? deadline : Math.min(giveUp, deadline);
        if (failures >= count && now() >= giveUp) {
          throw sent ? failure : unreachable(this.addresses.join(", "), failure.detail);
        }
        if (failures % count) continue;
        await sleep(Math.min(backoff(failures / count - 1), giveUp - now()), signal);
      }
    }
  }

  /**
   * Resolves to any answer but one that says the server is unavailable.
   * @param {string} address
   * @param {KeyOptions & {method: string, path: string, query?: Record<string, unknown>,
   *   body?: Body, contentType?: string, attributes?: Record<string, string>, deadline?: number,
   *   longest?: number, timeout?: number, trace?: object}} request
   */
  async exchange(address, request) {
    const { method, body, deadline, token = this.token, longest = LONGEST_POLL } = request;
    const wait = Math.min(Math.max((deadline ?? 0) - now(), 0), longest);
    const query = { ...request.query };
    if (deadline !== undefined && wait < Infinity) query.wait = wait;
    const headers = new Headers({ ...request.trace });
    if (this.apiToken) headers.set("authorization", `Bearer ${this.apiToken}`);
    const content = body === undefined ? undefined : toContent(body, request.contentType);
    if (content?.contentType) headers.set("content-type", content.contentType);
    for (const [name, value] of Object.entries(request.attributes ?? {})) {
      headers.set(`esub-attr-${name}`, byteString(value));
    }
    // URLs get logged, so only a token that no header can carry goes there.
    if (!fitsHeader(token)) query.token = token;
    else if (token) headers.set("esub-token", token);
    const init = { method, headers, body: /** @type {BodyInit | undefined} */ (content?.body) };
    const target = request.path + toQuery(query);
    const timeout = wait + (request.timeout ?? this.timeout);
    const answer = await load(address, target, init, timeout, request.signal);
    if (answer.status >= 500 && isOutage(refusal(answer))) throw refusal(answer);
    return answer;
  }

  /**
   * Browsers do not say whether a failed request was sent, so a ping goes first to a new address.
   * @param {string} address
   */
  #reach(address) {
    const ping = async () => {
      const timeout = Math.min(CONNECT_TIMEOUT, this.timeout);
      const { status } = await load(address, "/ping", {}, timeout, undefined, false);
      if (status >= 500) throw unreachable(address, `Cannot connect (HTTP status ${status})`);
      this.#reached = address;
    };
    const shared = this.#pings.get(address) ?? ping().finally(() => this.#pings.delete(address));
    this.#pings.set(address, shared);
    return shared;
  }
}

/**
 * @param {string} address
 * @param {string} target
 * @param {RequestInit} init
 * @param {number} timeout
 * @param {AbortSignal} [signal]
 * @param {boolean} matters Whether it makes a difference that the server got the request.
 */
async function load(address, target, init, timeout, signal, matters = true) {
  signal?.throwIfAborted();
  const control = new AbortController();
  const abort = () => control.abort();
  const timer = alarm(timeout, abort);
  signal?.addEventListener("abort", abort);
  try {
    const options = { ...init, signal: control.signal };
    const response = await fetch(address + target, { ...options, cache: "no-store" });
    const { status, headers } = response;
    const bytes = new Uint8Array(await response.arrayBuffer());
    return { address, status, headers, reply: new Reply(bytes, headers.get("content-type")) };
  } catch (failure) {
    signal?.throwIfAborted();
    // Never the failure's own message, which can quote the URL.
    const code = /** @type {{cause?: {code?: string}}} */ (failure).cause?.code;
    const unsaid = "location" in globalThis ? "down, or ESUB_CORS_ORIGINS lacks this page" : "failed";
    const cause = control.signal.aborted ? "timed out" : (code ?? unsaid);
    if (!matters || /^(ECONNREFUSED|ENOTFOUND|EAI_AGAIN|UND_ERR_CONNECT_TIMEOUT)$/.test(cause)) {
      throw unreachable(address, `Cannot connect (${cause})`);
    }
    throw connectionLost(address, cause);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
}
