// A call's output, from its handler until the server has stored it.

import { contentFields, isLarge, resultContent } from "./content.js";
import { EsubdError, check, isPassing } from "./errors.js";
import { leasePath } from "./settlement.js";
import { now, sleep } from "./time.js";
/** @import { Job } from "./content.js" */
/** @import { Feed } from "./feed.js" */
/** @import { Session } from "./session.js" */

/** With so many bytes unstored, an emit waits. */
const OUTPUT_WINDOW = 1 << 20;
/** The most that is held for a handler that does not wait, or to be joined into a reply. */
const MOST_OUTPUT = 64 << 20;
/** About what an event costs besides its body. */
const EVENT_OVERHEAD = 128;
/** Seconds for which a handler that awaits only its emits may keep the event loop to itself. */
const LONGEST_TURN = 0.05;

/** @type {(body: ReturnType<typeof resultContent>["body"]) => number} */
const weight = (body) =>
  EVENT_OVERHEAD + (typeof body === "string" ? body.length : body instanceof Blob ? body.size : body.byteLength);

export class Output {
  /** @type {(ReturnType<typeof resultContent> & {seq?: number})[]} With a `seq`, one may have arrived. */
  #unstored = [];
  #bytes = 0;
  #nextSeq = 0;
  #turnStart = now();
  /** The first half of a character that the last text ended with. */
  #half = "";
  /** @type {Promise<void> | undefined} */
  #sending;
  #session;
  #holder;

  /**
   * @param {Session} session
   * @param {{job: Job, feed?: Feed, lease: number, refused: (why: {code: string, detail: string}) => void}} holder
   *   `refused` ends the attempt.
   */
  constructor(session, holder) {
    this.#session = session;
    this.#holder = holder;
  }

  /**
   * Resolves when there is room for more. It never rejects, since it may not be awaited.
   * @param {unknown} value
   */
  add(value) {
    const { job } = this.#holder;
    // Only a durable call has events.
    if (job.callId !== undefined && !job.signal.aborted) {
      const event = resultContent(typeof value === "string" ? this.#wholeCharacters(value) : value);
      this.#unstored.push(event);
      this.#bytes += weight(event.body);
      if (this.#bytes > MOST_OUTPUT) this.#holder.refused({ code: "busy", detail: "await job.emit(), to let it catch up" });
      this.#sending ??= this.#send();
    }
    if (this.#bytes > OUTPUT_WINDOW) return this.stored();
    if (now() - this.#turnStart < LONGEST_TURN) return Promise.resolve();
    return sleep(0).then(() => void (this.#turnStart = now()));
  }

  async stored() {
    await this.#sending;
  }

  /** @param {string} text */
  #wholeCharacters(text) {
    const joined = this.#half + text;
    this.#half = /[\ud800-\udbff]/.test(joined.slice(-1)) ? joined.slice(-1) : "";
    return this.#half ? joined.slice(0, -1) : joined;
  }

  /** All that gathers during one write shares the next. */
  async #send() {
    const holder = this.#holder;
    await undefined;
    for (let giveUp; this.#unstored.length > 0 && !holder.job.signal.aborted; ) {
      const [count, receipt] = await (this.#sendOnSocket() ?? this.#post());
      if (receipt?.ok) {
        for (const { body } of this.#unstored.splice(0, count)) this.#bytes -= weight(body);
        giveUp = undefined;
      } else if (receipt && isPassing(receipt) && now() < (giveUp ??= now() + holder.lease)) {
        await sleep(0.25);
      } else if (receipt) {
        holder.refused(receipt);
        break;
      }
    }
    this.#unstored = [];
    this.#bytes = 0;
    this.#sending = undefined;
  }

  /** @returns {Promise<[number, any]> | undefined} How many went, and their receipt if it came. */
  #sendOnSocket() {
    const { feed, job } = this.#holder;
    if (!feed || feed.wire.hasEnded) return undefined;
    const messages = [];
    for (const event of this.#unstored) {
      const { body, contentType } = event;
      if (body instanceof Blob || isLarge(body)) break;
      const seq = (event.seq ??= this.#nextSeq++);
      messages.push({ type: "emit", lease: job.lease, seq, ...contentFields(body, contentType) });
    }
    return messages.length > 0 ? feed.emit(messages).then((receipt) => [messages.length, receipt]) : undefined;
  }

  /** @returns {Promise<[number, any]>} */
  async #post() {
    const [first] = this.#unstored;
    if (first.seq === undefined) this.#joinText();
    const { body, contentType } = first;
    const query = { seq: (first.seq ??= this.#nextSeq++) };
    const request = { method: "POST", path: leasePath(this.#holder.job, "emit"), query, body, contentType };
    try {
      return [1, { ok: check(await this.#session.send({ ...request, patience: 0 })) }];
    } catch (failure) {
      return [1, failure instanceof EsubdError ? failure : { code: "refused", detail: `${failure}` }];
    }
  }

  /** Each request costs a sync, so the text that has gathered becomes one event. */
  #joinText() {
    const [first] = this.#unstored;
    /** @type {(event: typeof first) => boolean} */
    const isText = (event) => typeof event?.body === "string" && event.contentType !== "application/json";
    let count = 1;
    while (isText(first) && isText(this.#unstored[count]) && weight(first.body) + weight(this.#unstored[count].body) < 16_384) {
      first.body = `${first.body}${this.#unstored[count++].body}`;
    }
    this.#unstored.splice(1, count - 1);
    this.#bytes -= (count - 1) * EVENT_OVERHEAD;
  }
}

/**
 * A handler's result. A generator or an async iterable is run, and what it yields emitted; its
 * result is what it returns, or else its yields joined, if all were text or bytes.
 * @param {Job} job
 * @param {any} result
 */
export async function streamed(job, result) {
  const steps = result?.[Symbol.toStringTag] === "Generator" ? result : result?.[Symbol.asyncIterator]?.();
  if (!steps) return result;
  /** @type {any[] | undefined} */
  let parts = job.isCall ? [] : undefined;
  let size = 0;
  for (;;) {
    const { done, value } = await steps.next();
    if (done) return value ?? (parts?.every((part) => typeof part === "string") ? parts.join("") : parts && new Blob(parts));
    try {
      job.signal.throwIfAborted();
      const content = parts && resultContent(value);
      if (content?.contentType === "application/json") parts = undefined;
      if (parts && content) {
        parts.push(content.body);
        size += weight(content.body) - EVENT_OVERHEAD;
        if (size > MOST_OUTPUT) throw new RangeError("the output is too large to be a reply");
      }
      await job.emit(value);
    } catch (failure) {
      // So that its `finally` runs.
      await steps.return?.();
      throw failure;
    }
  }
}
