// A websocket of JSON messages, on which all that is posted in one turn shares a frame.

import { toQuery } from "./arguments.js";
import { SAFE_FRAME } from "./content.js";
import { node } from "./runtime.js";
import { CONNECT_TIMEOUT, alarm } from "./time.js";
/** @import { Session } from "./session.js" */

const MOST_IN_A_FRAME = 1000;

/** @type {(text: string) => number} No fewer than its bytes, and those of a comma and brackets. */
export const framedSize = (text) => (/^[\0-~]*$/.test(text) ? 1 : 3) * text.length + 2;

export class Wire {
  /** @type {WebSocket | undefined} */
  #socket;
  /** @type {string[]} */
  #outbox = [];
  #outboxSize = 0;
  #ended = () => {};
  hasEnded = false;

  /**
   * @param {Session} session
   * @param {string} address
   * @param {string} path
   * @param {Record<string, unknown>} query
   * @param {(message: Record<string, any>) => void} hear
   */
  constructor(session, address, path, query, hear) {
    /** @type {Promise<void>} */
    this.closed = new Promise((resolve) => (this.#ended = resolve));
    /** @type {Promise<boolean>} False if no socket is to be had. HTTP may work, or tell why not. */
    this.opened = new Promise((resolve) => {
      const timer = alarm(Math.min(CONNECT_TIMEOUT, session.timeout), () => this.abort());
      this.closed.then(() => (clearTimeout(timer), resolve(false)));
      const socket = (this.#socket = connect(session, address, path, query));
      if (!socket) return this.close();
      socket.onopen = () => (clearTimeout(timer), resolve(true));
      socket.onerror = socket.onclose = () => this.close();
      socket.onmessage = ({ data }) => {
        try {
          if (!this.hasEnded) [JSON.parse(data)].flat().forEach(hear);
        } catch {
          // What answered is not esubd.
          this.abort();
        }
      };
    });
  }

  /** @param {string} message JSON. The socket must have opened. */
  post(message) {
    const size = framedSize(message);
    if (this.#outboxSize + size > SAFE_FRAME || this.#outbox.length === MOST_IN_A_FRAME) {
      this.#flush();
    }
    this.#outboxSize += size;
    if (this.#outbox.push(message) > 1) return;
    // Node's next tick comes after all the promises that are ready, and so gathers more.
    if (node) node.nextTick(this.#flush);
    else queueMicrotask(this.#flush);
  }

  close() {
    if (this.hasEnded) return;
    this.#flush();
    this.hasEnded = true;
    this.#socket?.close(1000);
    this.#ended();
  }

  /** For a server that may never answer a close. Only the `ws` package can cut one off. */
  abort() {
    this.close();
    /** @type {{terminate?: () => void} | undefined} */ (this.#socket)?.terminate?.();
  }

  #flush = () => {
    const messages = this.#outbox.splice(0);
    this.#outboxSize = 0;
    if (messages.length > 0 && this.#socket?.readyState === 1) this.#socket.send(`[${messages}]`);
  };
}

/**
 * @param {Session} session
 * @param {string} address
 * @param {string} path
 * @param {Record<string, unknown>} query
 * @returns {WebSocket | undefined}
 */
function connect({ apiToken, WebSocket = globalThis.WebSocket }, address, path, query) {
  // URLs get logged, but a page has no other place for the token.
  const options = node && apiToken ? [{ headers: { authorization: `Bearer ${apiToken}` } }] : [];
  const target = path + toQuery({ ...query, batch: 1, access_token: !node && apiToken });
  try {
    return Reflect.construct(WebSocket, [`ws${address.slice(4)}${target}`, ...options]);
  } catch {
    // The runtime has no such class, or the page's policy forbids it.
    return undefined;
  }
}
