// A websocket that gets a key's replies.

import { segment, toQuery } from "./arguments.js";
import { Reply } from "./content.js";
import { EsubdError, unreachable } from "./errors.js";
import { CONNECT_TIMEOUT, LONGEST_PAUSE, backoff, now, sleep, within } from "./time.js";
/** @import { KeyOptions, Session } from "./session.js" */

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

const REPLACED = 4409;
const OPEN = 1;
// A websocket cannot be read more slowly, so a psub that is this far behind leaves to catch up.
const MOST_UNREAD = 8192;
const MOST_UNREAD_BYTES = 8 << 20;

/**
 * On the wire this is always in receipt mode. A browser answers pings by itself, and drops what
 * arrives after `close()`, so in keepalive mode a psub that left would lose messages.
 */
export class Subscription {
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
