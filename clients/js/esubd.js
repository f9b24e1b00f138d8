// Client for esubd, in browsers and Node. `npm run types` writes esubd.d.ts from this file.

/** @typedef {string | ArrayBuffer | ArrayBufferView | Blob} Body */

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

/**
 * @typedef {object} CallOptions
 * @property {number} [wait] Seconds, or `Infinity`. 30.
 * @property {string} [id] The same id again joins the job, or returns its reply.
 * @property {number} [priority] Lowest first. 512.
 * @property {number} [delay] Seconds to keep the job back.
 * @property {number} [ttl] Seconds after which the job is dropped.
 * @property {string} [label] What workers can filter by.
 * @property {string} [contentType]
 */

/**
 * @typedef {object} PsubOptions
 * @property {boolean} [shared] Join a pool.
 * @property {boolean} [confirm] Send each receipt after the loop's body, not on arrival.
 * @property {boolean} [replay] Start with the stored replies that were missed.
 */

/** @typedef {AsyncIterable<Reply> & PsubControls} Psub */

/**
 * @typedef {object} PsubControls
 * @property {() => void} stop Ends the loop, after the messages that already have a receipt.
 * @property {() => Promise<void>} close Leaves, and passes those messages to the other members.
 * @property {readonly Reply[]} unread After closing: the ones that no other member took.
 */

const CONNECT_TIMEOUT = 5;
// A call waits in pieces, which proxies let through and a frozen node ends.
const LONGEST_POLL = 25;
const LONGEST_PAUSE = 5;
const REPLACED = 4409;
const OPEN = 1;
// A websocket cannot be read more slowly, so a psub that is this far behind leaves to catch up.
const MOST_UNREAD = 8192;
const MOST_UNREAD_BYTES = 8 << 20;

// The reply routes answer in plain text, with no code.
const CODES = new Map(
  /** @type {[string | number, string][]} */ ([
    ["Unknown key", "unknown_key"],
    ["No listeners remain", "no_listeners"],
    ["Invalid token", "invalid_token"],
    ["Sub already exists, token mismatch", "token_mismatch"],
    ["Replaced by a newer sub", "replaced"],
    [401, "unauthorized"],
    [413, "body_too_large"],
    [502, "unavailable"],
    [503, "unavailable"],
    [504, "unavailable"],
    [507, "replies_full"],
  ]),
);

/** Anything that the server refused, or that kept a request from it. The message is one line. */
export class EsubdError extends Error {
  /**
   * @param {string} code
   * @param {string} address
   * @param {string} detail
   * @param {number} [status]
   */
  constructor(code, address, detail, status) {
    const line = detail.slice(0, 300).replace(/[\s\p{Cc}]+/gu, " ");
    super(`esubd at ${address}: ${code === "call_failed" ? "The call failed: " : ""}${line}`);
    this.name = "EsubdError";
    /** Stable, such as `unreachable`, `unauthorized` or `unknown_key`. */
    this.code = code;
    this.detail = detail;
    this.status = status;
    /** @type {string | undefined} Repeating the call with it joins the same job. */
    this.callId = undefined;
  }
}

export class Reply {
  /**
   * @param {Uint8Array} bytes
   * @param {string | null} contentType Null on a psub, which carries none.
   */
  constructor(bytes, contentType = null) {
    this.bytes = bytes;
    this.contentType = contentType;
  }

  text() {
    return new TextDecoder().decode(this.bytes);
  }

  /** @returns {unknown} */
  json() {
    return JSON.parse(this.text());
  }
}

export class Client {
  #session;

  /**
   * @param {string | readonly string[]} addresses `HOST`, `HOST:PORT` or URLs, tried in turn.
   * @param {ClientOptions} options
   */
  constructor(addresses = "localhost", options = {}) {
    this.#session = new Session(addresses, options);
  }

  /**
   * Waits for the next reply on a key, for ever or for `wait` seconds.
   * @param {string} key
   * @param {KeyOptions & {wait?: number}} options
   * @returns {Promise<Reply>}
   */
  async sub(key, { wait = Infinity, ...options } = {}) {
    // In one piece: a reply sent between two polls would find nobody.
    const request = { ...options, method: "GET", path: `/sub/${segment(key)}`, longest: Infinity };
    const answer = await this.#session.send({ ...request, deadline: deadline(wait) });
    if (answer.status === 200) return answer.reply;
    if (answer.status !== 204) throw refusal(answer);
    throw new EsubdError("timeout", answer.address, `No reply in ${wait} s`, answer.status);
  }

  /**
   * Sends a reply. True if it was delivered, false if it was only stored.
   * @param {string} key
   * @param {Body} body
   * @param {KeyOptions & {psub?: boolean, store?: boolean, contentType?: string}} options
   * @returns {Promise<boolean>}
   */
  async rep(key, body, { psub, store, ...options } = {}) {
    const request = { ...options, method: "POST", path: `/rep/${segment(key)}`, body, once: true };
    const answer = await this.#session.send({ ...request, query: { psub, store } });
    if (answer.status === 200) return true;
    if (answer.status === 202 || answer.headers.has("esub-stored")) return false;
    throw refusal(answer);
  }

  /**
   * Adds a job, and resolves to its worker's reply.
   * @param {string} queue
   * @param {Body} body
   * @param {KeyOptions & CallOptions} options
   * @returns {Promise<Reply>}
   */
  async call(queue, body = "", { wait = 30, id, priority, delay, ttl, label, ...options } = {}) {
    // Not randomUUID, which pages without TLS lack.
    id ||= crypto.getRandomValues(new Uint32Array(4)).join("-");
    const request = {
      ...options,
      method: "POST",
      path: `/call/${segment(queue)}`,
      query: { id, priority, delay, ttl, label },
      body,
      deadline: deadline(wait),
    };
    try {
      for (;;) {
        const answer = await this.#session.send(request);
        if (answer.status === 200) return answer.reply;
        const failure = refusal(answer);
        if (failure.code !== "call_pending") throw failure;
        if (now() < request.deadline) continue;
        const detail = `No reply from ${queue} in ${wait} s; the job goes on as call ${id}`;
        throw new EsubdError(failure.code, answer.address, detail, answer.status);
      }
    } catch (failure) {
      if (failure instanceof EsubdError) failure.callId = id;
      throw failure;
    }
  }

  /**
   * Joins a key, and resolves to its replies. It reconnects by itself, unless it is replaced.
   * @param {string} key
   * @param {KeyOptions & PsubOptions} options
   * @returns {Promise<Psub>}
   */
  async psub(key, options = {}) {
    const { token, replay: store } = options;
    /** @param {Reply} reply */
    const handBack = (reply) => this.rep(key, reply.bytes, { token, psub: true, store });
    const subscription = new Subscription(this.#session, key, options, handBack);
    await subscription.join(false).catch((failure) => {
      subscription.stop();
      throw failure;
    });
    return subscription;
  }
}

/** Gets a request to one of the servers. */
class Session {
  #preferred = 0;
  /** @type {string | undefined} */
  #reached;

  /**
   * @param {string | readonly string[]} addresses
   * @param {ClientOptions} options
   */
  constructor(addresses, { apiToken = "", token = "", timeout = 30, retryFor = 5, WebSocket }) {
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

  /** @param {Parameters<Session["exchange"]>[1] & {once?: boolean}} request */
  send(request) {
    return this.attempt((address) => this.exchange(address, request), request);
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
        await this.#reach(this.addresses[index], signal);
        const outcome = await exchange(this.addresses[index]);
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
   *   body?: Body, contentType?: string, deadline?: number, longest?: number}} request
   */
  async exchange(address, request) {
    const { method, body, deadline, token = this.token, longest = LONGEST_POLL } = request;
    const wait = Math.min(Math.max((deadline ?? 0) - now(), 0), longest);
    const query = { ...request.query };
    if (deadline !== undefined && wait < Infinity) query.wait = wait;
    const headers = new Headers();
    if (this.apiToken) headers.set("authorization", `Bearer ${this.apiToken}`);
    if (request.contentType) headers.set("content-type", request.contentType);
    // URLs get logged, so only a token that no header can carry goes there.
    if (!fitsHeader(token)) query.token = token;
    else if (token) headers.set("esub-token", token);
    const init = { method, headers, body: "body" in request ? toBody(body) : null };
    const target = request.path + toQuery(query);
    const answer = await load(address, target, init, wait + this.timeout, request.signal);
    if (answer.status >= 500 && isOutage(refusal(answer))) throw refusal(answer);
    return answer;
  }

  /**
   * Browsers do not say whether a failed request was sent, so a ping goes first to a new address.
   * @param {string} address
   * @param {AbortSignal} [signal]
   */
  async #reach(address, signal) {
    if (this.#reached === address) return;
    const timeout = Math.min(CONNECT_TIMEOUT, this.timeout);
    const { status } = await load(address, "/ping", {}, timeout, signal, false);
    if (status >= 500) throw unreachable(address, `Cannot connect (HTTP status ${status})`);
    this.#reached = address;
  }
}

/**
 * On the wire this is always in receipt mode. A browser answers pings by itself, and drops what
 * arrives after `close()`, so in keepalive mode a psub that left would lose messages.
 */
class Subscription {
  /** @type {Reply[]} Without `confirm`, these have had their receipts. */
  unread = [];
  #unreadBytes = 0;
  /** @type {WebSocket | undefined} */
  #socket;
  #closed = Promise.resolve();
  /** @type {EsubdError | undefined} */
  #replaced;
  #stopping = new AbortController();
  #inHand = false;
  #wake = () => {};
  #joinedAt = 0;
  /** @type {Promise<void> | undefined} */
  #closing;
  #session;
  #path;
  #options;
  #handBack;

  /**
   * @param {Session} session
   * @param {string} key
   * @param {KeyOptions & PsubOptions} options
   * @param {(reply: Reply) => Promise<unknown>} handBack
   */
  constructor(session, key, options, handBack) {
    this.#session = session;
    this.#path = `/psub/${segment(key)}`;
    this.#options = options;
    this.#handBack = handBack;
    options.signal?.throwIfAborted();
    options.signal?.addEventListener("abort", this.stop, { signal: this.#stopping.signal });
  }

  stop = () => {
    this.#stopping.abort(this.#options.signal?.reason);
    // The message in hand is still owed its receipt.
    if (!(this.#inHand && this.#options.confirm)) this.#socket?.close(1000);
    this.#wake();
  };

  close() {
    return (this.#closing ??= this.#leave());
  }

  async *[Symbol.asyncIterator]() {
    const { confirm } = this.#options;
    const { signal } = this.#stopping;
    try {
      for (let losses = 0; !this.#closing; ) {
        const socket = this.#socket;
        const isOpen = socket?.readyState === OPEN;
        // The server itself moves whatever lacks a receipt.
        if (confirm && (signal.aborted || !isOpen)) this.unread.length = 0;
        const reply = this.unread.shift();
        if (reply) {
          this.#unreadBytes -= reply.bytes.length;
          this.#inHand = true;
          yield reply;
          this.#inHand = false;
          if (confirm && socket?.readyState === OPEN) socket.send("ok");
        } else if (signal.aborted) {
          return;
        } else if (socket) {
          await new Promise((resolve) => (this.#wake = () => resolve(undefined)));
        } else if (this.#replaced) {
          throw this.#replaced;
        } else {
          losses = now() - this.#joinedAt > LONGEST_PAUSE ? 0 : losses + 1;
          await sleep(backoff(losses), signal)
            .then(() => this.join(true))
            .catch((failure) => signal.aborted || Promise.reject(failure));
        }
      }
    } finally {
      await this.close();
    }
  }

  /** @param {boolean} again */
  async join(again) {
    const session = this.#session;
    const { token = session.token, shared, replay } = this.#options;
    const { signal } = this.#stopping;
    const Socket = session.WebSocket ?? globalThis.WebSocket;
    if (!Socket) {
      throw new TypeError(
        "psub needs a WebSocket: use Node 22, run Node 20 with --experimental-websocket, " +
          "or pass the ws package's class as new Client(address, { WebSocket })",
      );
    }
    const query = { token, shared, replay, confirm: 1, binary: 1, access_token: session.apiToken };
    const target = this.#path + toQuery(query);
    /** @param {string} address */
    const open = (address) => this.#open(new Socket(`ws${address.slice(4)}${target}`), address);
    /** @param {string} address */
    const dial = async (address) => {
      if (await open(address)) return;
      // A websocket does not say why it was refused. HEAD does, and changes nothing.
      const head = { method: "HEAD", path: this.#path, token, signal };
      const { status } = await session.exchange(address, head);
      // The server may have come up between the two.
      if (await open(address)) return;
      signal.throwIfAborted();
      throw refusedUpgrade(address, status, again);
    };
    await session.attempt(dial, { patience: again ? Infinity : undefined, signal });
    this.#joinedAt = now();
  }

  /**
   * @param {WebSocket} socket
   * @param {string} address
   * @returns {Promise<boolean>} Whether it opened.
   */
  #open(socket, address) {
    socket.binaryType = "arraybuffer";
    socket.onmessage = ({ data }) => this.#receive(socket, new Reply(new Uint8Array(data)));
    return new Promise((resolve) => {
      const timer = setTimeout(() => socket.close(), CONNECT_TIMEOUT * 1000);
      /** @param {boolean} opened */
      const settle = (opened) => (clearTimeout(timer), resolve(opened));
      // Node's own WebSocket follows a failed handshake with no close event.
      socket.onerror = socket.onclose = () => settle(false);
      socket.onopen = () => {
        this.#socket = socket;
        this.#unreadBytes = 0;
        this.#closed = new Promise((closed) => {
          socket.onclose = ({ code, reason }) => {
            if (code === REPLACED) this.#replaced = new EsubdError("replaced", address, reason);
            this.#socket = undefined;
            this.#wake();
            closed();
          };
        });
        if (this.#stopping.signal.aborted) socket.close(1000);
        settle(true);
      };
    });
  }

  /**
   * @param {WebSocket} socket
   * @param {Reply} reply
   */
  #receive(socket, reply) {
    if (socket.readyState !== OPEN) return;
    this.unread.push(reply);
    this.#unreadBytes += reply.bytes.length;
    this.#wake();
    // With `confirm`, the server's window is the bound.
    if (this.#options.confirm) return;
    socket.send("ok");
    const { length } = this.unread;
    if (length >= MOST_UNREAD || (length > 1 && this.#unreadBytes > MOST_UNREAD_BYTES)) {
      socket.close(1000);
    }
  }

  async #leave() {
    this.#inHand = false;
    this.stop();
    await within(this.#closed, CONNECT_TIMEOUT);
    if (this.#options.confirm) this.unread.length = 0;
    try {
      for (; this.unread.length > 0; this.unread.shift()) await this.#handBack(this.unread[0]);
    } catch (failure) {
      if (!(failure instanceof EsubdError)) throw failure;
      const lost = `${this.unread.length} messages that nobody else took (${failure.detail})`;
      console.warn(`esubd: ${this.#path} closed with ${lost}; they are in .unread`);
    }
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
  // A longer timer would overflow, and ring at once.
  const timer = timeout < 2e6 ? setTimeout(abort, timeout * 1000) : undefined;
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
    const detail = `No answer (${cause}); the request may have arrived`;
    throw new EsubdError("connection_lost", address, detail);
  } finally {
    clearTimeout(timer);
    signal?.removeEventListener("abort", abort);
  }
}

/** @param {{address: string, status: number, reply: Reply}} answer */
function refusal({ address, status, reply }) {
  // A proxy's page may quote the request, so it is left out.
  let detail = (reply.contentType?.startsWith("text/plain") && reply.text()) || `HTTP status ${status}`;
  let code = CODES.get(detail) ?? CODES.get(status) ?? "refused";
  if (reply.contentType?.startsWith("application/problem+json") && reply.bytes.length > 0) {
    ({ code = code, detail = detail } = /** @type {Record<string, string>} */ (reply.json()));
  }
  if (status === 401) detail = `${detail.split(":")[0]}: pass the server's as apiToken`;
  return new EsubdError(code, address, detail, status);
}

/**
 * @param {string} address
 * @param {number} status Of a HEAD on the key.
 * @param {boolean} again A psub that has worked before is given the benefit of the doubt.
 */
function refusedUpgrade(address, status, again) {
  /** @type {Record<number, [string, string]>} */
  const causes = {
    200: ["shared_mismatch", "The key is held with another `shared` value"],
    400: ["refused", "The key or the token is too long (ESUB_MAX_KEY)"],
    401: ["unauthorized", "Wrong or missing API token: pass the server's as apiToken"],
    403: ["token_mismatch", "Sub already exists, token mismatch"],
  };
  if (!causes[status] || (again && status === 200)) {
    return unreachable(address, "Cannot open a websocket; does a proxy drop the upgrade?");
  }
  return new EsubdError(causes[status][0], address, causes[status][1]);
}

/** @type {(address: string, detail: string) => EsubdError} */
const unreachable = (address, detail) => new EsubdError("unreachable", address, detail);

/** @type {(failure: EsubdError) => boolean} */
const isOutage = ({ status, code }) =>
  status === 503 || ["unreachable", "connection_lost", "unavailable"].includes(code);

/** @type {(value: string) => boolean} */
const fitsHeader = (value) => /^[ -~]*$/.test(value) && value === value.trim();

const now = () => performance.now() / 1000;

/** @type {(rounds: number) => number} Jittered, so that a fleet does not come back all at once. */
const backoff = (rounds) => (Math.min(0.1 * 2 ** rounds, LONGEST_PAUSE) * (1 + Math.random())) / 2;

/** @param {number} wait */
function deadline(wait) {
  if (!(typeof wait === "number" && wait >= 0)) throw new RangeError("wait must be 0 or more");
  return now() + wait;
}

/** @param {string} address */
function toUrl(address) {
  // Addresses appear in errors, so one that may hold a secret is not even quoted.
  if (/[@?#]/.test(address)) throw new TypeError("an address cannot have a user or a query");
  const given = address.trim();
  const url = given.includes("://") ? given : `http://${given}${/:\d+$/.test(given) ? "" : ":8090"}`;
  if (/^https?:\/\/\S+$/.test(url) && URL.canParse(url)) return url.replace(/\/+$/, "");
  throw new TypeError(`${JSON.stringify(address)} is not HOST, HOST:PORT or an http or https URL`);
}

/** @param {string} name */
function segment(name) {
  // URLs resolve the dots as paths, however they are encoded.
  if (typeof name === "string" && !/^\.{0,2}$/.test(name)) return encodeURIComponent(name);
  throw new TypeError('a key or a queue name must be a string, and not "", "." or ".."');
}

/** @param {Record<string, unknown>} query */
function toQuery(query) {
  const pairs = Object.entries(query)
    .filter(([, value]) => value || value === 0)
    .map(([name, value]) => {
      // The server reads no exponents.
      const plain = typeof value === "number" ? +value.toFixed(3) : value === true ? 1 : value;
      return `${name}=${encodeURIComponent(String(plain))}`;
    });
  return pairs.length > 0 ? `?${pairs.join("&")}` : "";
}

/** @param {unknown} body */
function toBody(body) {
  const isBytes = ArrayBuffer.isView(body) || body instanceof ArrayBuffer || body instanceof Blob;
  if (isBytes || typeof body === "string") return /** @type {BodyInit} */ (body);
  // fetch would send "[object Object]".
  throw new TypeError("a body must be a string, bytes or a Blob; for JSON, use JSON.stringify");
}

/**
 * @param {number} seconds
 * @param {AbortSignal} [signal]
 */
async function sleep(seconds, signal) {
  signal?.throwIfAborted();
  let abort = () => {};
  const aborted = new Promise((resolve) => (abort = () => resolve(undefined)));
  signal?.addEventListener("abort", abort);
  await within(aborted, seconds);
  signal?.removeEventListener("abort", abort);
  signal?.throwIfAborted();
}

/**
 * @param {Promise<unknown>} promise
 * @param {number} seconds
 */
function within(promise, seconds) {
  return new Promise((resolve) => {
    const timer = setTimeout(resolve, Math.max(seconds, 0) * 1000);
    promise.then(() => (clearTimeout(timer), resolve(undefined)));
  });
}
