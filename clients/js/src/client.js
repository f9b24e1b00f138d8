// The methods.

import { scheduleOf, schedulePath, scheduledJob, settingsFields, settingsOf } from "./admin.js";
import { queuesPath, readJobOptions, refuseUnknown, segment, toName, warnOfUnknown } from "./arguments.js";
import { newCallId } from "./call-id.js";
import { Caller, outOfTime, withCallId } from "./caller.js";
import { Job, resultContent, toContent } from "./content.js";
import { EsubdError, check, refusal } from "./errors.js";
import { followEvents } from "./events.js";
import { Subscription } from "./psub.js";
import { Session } from "./session.js";
import { leasePath, settledByHand } from "./settlement.js";
import { deadline } from "./time.js";
import { JobWorker } from "./worker.js";
/** @import { QueueSettings, Schedule } from "./admin.js" */
/** @import { JobOptions } from "./arguments.js" */
/** @import { Body, Reply } from "./content.js" */
/** @import { Psub, PsubOptions } from "./psub.js" */
/** @import { ClientOptions, KeyOptions } from "./session.js" */
/** @import { WorkOptions } from "./worker.js" */

/**
 * `wait` is in seconds, or `Infinity`; 30. The same `id` again joins the job, or returns its reply.
 * A `live` call is faster, since it is not stored: it ends with its caller or its `wait`.
 * @typedef {JobOptions & {wait?: number, id?: string, live?: boolean}} CallOptions
 */

/**
 * @typedef {object} CallStatus
 * @property {"ready" | "delayed" | "leased" | "done" | "failed" | "cancelled"} state
 * @property {number} [ahead] The jobs before a ready one, up to 1,000.
 * @property {number} [attempts] Until it ends.
 * @property {Reply} [reply]
 * @property {string} [reason]
 */

/**
 * @typedef {object} JobStatus
 * @property {Job} job
 * @property {"ready" | "delayed" | "leased" | "dead"} state
 * @property {number} [ahead] The jobs before a ready one, up to 1,000.
 * @property {string} [worker]
 * @property {string} [reason] Of its last failure.
 */

export class Client {
  #session;
  #caller;

  /**
   * @param {string | readonly string[]} addresses `HOST`, `HOST:PORT` or URLs, tried in turn.
   * @param {ClientOptions} options
   */
  constructor(addresses = "localhost", options = {}) {
    this.#session = new Session(addresses, options);
    this.#caller = new Caller(this.#session);
  }

  /**
   * Adds a job, and resolves to its worker's reply.
   * @param {string} queue
   * @param {Body} body
   * @param {KeyOptions & CallOptions} options
   * @returns {Promise<Reply>}
   */
  async call(queue, body = "", { wait = 30, id, live, token, ...options } = {}) {
    const { query, attributes, trace, contentType, signal, unknown } = readJobOptions(options);
    warnOfUnknown(unknown);
    id = toName(id, "id");
    if (!live) query.id = id || newCallId();
    else if (id || query.delay || query.at) throw new TypeError("a live call takes no id, delay or at");
    else query.live = "1";
    const call = { queue, wait, query, attributes, trace, token, signal, ...toContent(body, contentType) };
    return withCallId(query.id, this.#caller.call(call));
  }

  /**
   * As `call`, with JSON both ways. An empty reply is null.
   * @param {string} queue
   * @param {unknown} [value]
   * @param {KeyOptions & CallOptions} [options]
   * @returns {Promise<unknown>}
   */
  async callJson(queue, value, options) {
    const reply = await this.call(queue, { json: value }, options);
    try {
      return reply.bytes.length > 0 ? reply.json() : null;
    } catch {
      const detail = `The reply from ${queue} is not JSON: ${reply.text().slice(0, 100)}`;
      throw new EsubdError("bad_response", this.#session.addresses.join(", "), detail);
    }
  }

  /**
   * Starts a call, and resolves to its id once it is on disk.
   * @param {string} queue
   * @param {Body} body
   * @param {KeyOptions & JobOptions & {id?: string}} options
   */
  async startCall(queue, body = "", { id, token, ...options } = {}) {
    const { query, unknown, ...request } = readJobOptions(options);
    refuseUnknown(unknown);
    id = toName(id, "id") || newCallId();
    const start = { ...request, method: "POST", path: `/call/${segment(queue)}`, body, token };
    const sent = this.#session.send({ ...start, query: { ...query, id, wait: 0 } });
    await withCallId(id, sent.then((it) => check(it, "call_pending", "call_failed", "call_cancelled")));
    return id;
  }

  /**
   * The reply to a call that was started before. It fails as `call` does.
   * @param {string} queue
   * @param {string} id
   * @param {KeyOptions & {wait?: number}} options
   * @returns {Promise<Reply>}
   */
  async waitCall(queue, id, { wait = 30, ...options } = {}) {
    let address = "";
    const polled = this.#session.poll(aboutCall("GET", queue, id, options), wait, (answer) => {
      address = answer.address;
      return check(answer) && answer.status === 200 ? answer.reply : null;
    });
    return withCallId(id, polled.then((it) => it ?? Promise.reject(outOfTime(address, queue, id, wait))));
  }

  /**
   * A call's events from the first, through any outage. It fails as `call` does.
   * @param {string} queue
   * @param {string} id
   * @param {KeyOptions} options
   */
  events(queue, id, options = {}) {
    return followEvents(this.#session, id, aboutCall("GET", queue, id, options));
  }

  /**
   * `startCall`, and then `events`. Leaving the loop does not cancel the call.
   * @param {string} queue
   * @param {Body} body
   * @param {KeyOptions & JobOptions & {id?: string}} options
   */
  async *stream(queue, body = "", options = {}) {
    const { token, signal } = options;
    yield* this.events(queue, await this.startCall(queue, body, options), { token, signal });
  }

  /**
   * Null if there is no such call, or its outcome has expired.
   * @param {string} queue
   * @param {string} id
   * @param {KeyOptions} options
   * @returns {Promise<CallStatus | null>}
   */
  async callStatus(queue, id, options = {}) {
    const answer = await this.#session.send(aboutCall("GET", queue, id, options));
    if (answer.status === 200) return { state: "done", reply: answer.reply };
    if (check(answer, "unknown_call", "call_failed", "call_cancelled")) {
      const { state, ahead, attempts } = /** @type {CallStatus} */ (answer.reply.json());
      return { state, ahead, attempts };
    }
    const { code, detail: reason } = refusal(answer);
    return code === "unknown_call" ? null : { state: code === "call_failed" ? "failed" : "cancelled", reason };
  }

  /**
   * Ends a call, and tells its worker. False if it had ended, or there is none.
   * @param {string} queue
   * @param {string} id
   * @param {KeyOptions} options
   */
  async cancelCall(queue, id, options = {}) {
    const answer = await this.#session.send(aboutCall("DELETE", queue, id, options));
    return check(answer, "call_ended", "unknown_call");
  }

  /**
   * Adds a job, and resolves to its id once it is on disk. Only with `unique` is it sent again
   * after a failure that may have let it through.
   * @param {string} queue
   * @param {Body} body
   * @param {JobOptions & {unique?: string}} options
   */
  async push(queue, body = "", { unique, ...options } = {}) {
    const { query, unknown, ...request } = readJobOptions(options);
    refuseUnknown(unknown);
    query.unique = toName(unique, "unique");
    const path = `/queues/${segment(queue)}/jobs`;
    const answer = await this.#session.send({ ...request, method: "POST", path, query, body, once: !query.unique });
    check(answer);
    return /** @type {{id: string}} */ (answer.reply.json()).id;
  }

  /**
   * Null once the job is finished. Like the next two, it needs the admin token.
   * @param {string} queue
   * @param {string} id
   * @returns {Promise<JobStatus | null>}
   */
  async jobStatus(queue, id) {
    const answer = await this.#session.send({ method: "GET", path: jobPath(queue, id) });
    if (!check(answer, "unknown_job")) return null;
    const fields = /** @type {JobStatus} */ (answer.reply.json());
    const { state, ahead, worker, reason } = fields;
    return { job: this.#job(fields), state, ahead, worker, reason };
  }

  /**
   * Removes a job in any state, and tells its worker. False if it was finished.
   * @param {string} queue
   * @param {string} id
   */
  async cancelJob(queue, id) {
    return check(await this.#session.send({ method: "DELETE", path: jobPath(queue, id) }), "unknown_job");
  }

  /**
   * Makes a dead or delayed job ready. False if it is neither.
   * @param {string} queue
   * @param {string} id
   */
  async retryJob(queue, id) {
    const answer = await this.#session.send({ method: "POST", path: `${jobPath(queue, id)}/retry` });
    return check(answer, "unknown_job", "not_waiting");
  }

  /**
   * Leases a job from the first queue that has one, or resolves to null after `wait`.
   * @param {string | readonly string[]} queues
   * @param {{wait?: number, lease?: number, label?: string, worker?: string, signal?: AbortSignal}} options
   */
  async take(queues, { wait = 0, lease, label, worker, signal, ...unknown } = {}) {
    refuseUnknown(unknown);
    // The batch route even for one job, since only JSON carries every attribute exactly.
    const path = `${queuesPath(queues)}/batch/take`;
    const query = { max: 1, lease, label: toName(label, "label"), worker };
    return this.#session.poll({ method: "POST", path, query, signal }, wait, (answer) => {
      check(answer);
      const [fields] = /** @type {{jobs: object[]}} */ (answer.reply.json()).jobs;
      return fields ? this.#job(fields) : null;
    });
  }

  /**
   * Finishes a job. If it is a call, `reply` is the answer.
   * @param {Job} job
   * @param {Body} [reply]
   * @param {{contentType?: string}} options
   */
  async ack(job, reply, { contentType, ...unknown } = {}) {
    refuseUnknown(unknown);
    const request = { method: "POST", path: leasePath(job, "ack"), body: reply, contentType };
    settledByHand.add(job);
    check(await this.#session.send(request));
  }

  /**
   * Gives a job back as a failed attempt; as the last if `final`; as none if `count` is false.
   * @param {Job} job
   * @param {string} reason
   * @param {{delay?: number | "backoff", front?: boolean, final?: boolean, count?: boolean}} options
   */
  async nack(job, reason = "", { delay, front, final, count = true, ...unknown } = {}) {
    refuseUnknown(unknown);
    if (typeof reason !== "string") throw new TypeError("the reason must be a string; options follow it");
    const query = { delay, to: front && "front", final, count: count ? undefined : 0 };
    const request = { method: "POST", path: leasePath(job, "nack"), query, body: reason };
    settledByHand.add(job);
    check(await this.#session.send(request));
  }

  /**
   * Makes the lease end `lease` seconds from now; by default, the queue's setting.
   * @param {Job} job
   * @param {number} [lease]
   */
  async extend(job, lease) {
    check(await this.#session.send({ method: "POST", path: leasePath(job, "extend"), query: { lease } }));
  }

  /**
   * Runs `handler` for each job, and resolves once it has been stopped and its jobs are settled.
   * @param {string | readonly string[]} queues
   * @param {(job: Job) => unknown} handler What it returns answers a call.
   * @param {WorkOptions} options
   */
  async work(queues, handler, options = {}) {
    await new JobWorker(this.#session, queues, handler, options).run();
  }

  /**
   * Changes the settings that are named, and resolves to them all. Like schedules, it needs the
   * admin token.
   * @param {string} queue
   * @param {Partial<QueueSettings>} settings
   * @returns {Promise<QueueSettings>}
   */
  async configure(queue, settings = {}) {
    return settingsOf(await this.#json("PUT", `/queues/${segment(queue)}`, settingsFields(settings)));
  }

  /**
   * Has a job pushed at each instant of `cron`. The same name again replaces it.
   * @param {string} queue
   * @param {string} name
   * @param {string} cron
   * @param {Body} body
   * @param {Omit<JobOptions, "at" | "signal"> & {zone?: string, unique?: string}} options
   * @returns {Promise<Schedule>}
   */
  async setSchedule(queue, name, cron, body = "", { zone, ...options } = {}) {
    const job = await scheduledJob(body, options);
    return scheduleOf(await this.#json("PUT", schedulePath(queue, name), { cron, zone, job }));
  }

  /**
   * @param {string} queue
   * @returns {Promise<Schedule[]>} By name.
   */
  async schedules(queue) {
    return (await this.#json("GET", `/queues/${segment(queue)}/schedules?limit=1000`)).schedules.map(scheduleOf);
  }

  /**
   * False if there was none. The jobs that it has pushed stay.
   * @param {string} queue
   * @param {string} name
   */
  async deleteSchedule(queue, name) {
    return check(await this.#session.send({ method: "DELETE", path: schedulePath(queue, name) }), "unknown_schedule");
  }

  /**
   * Waits for the next reply on a key, for ever or for `wait` seconds.
   * @param {string} key
   * @param {KeyOptions & {wait?: number}} options
   * @returns {Promise<Reply>}
   */
  async sub(key, { wait = Infinity, token, signal, ...unknown } = {}) {
    warnOfUnknown(unknown);
    // In one piece: a reply sent between two polls would find nobody.
    const request = { token, signal, method: "GET", path: `/sub/${segment(key)}`, longest: Infinity };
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
  async rep(key, body, { psub, store, contentType, token, signal, ...unknown } = {}) {
    warnOfUnknown(unknown);
    const request = { token, signal, method: "POST", path: `/rep/${segment(key)}`, once: true };
    const answer = await this.#session.send({ ...request, ...toContent(body, contentType), query: { psub, store } });
    if (answer.status === 200) return true;
    if (answer.status === 202 || answer.headers.has("esub-stored")) return false;
    throw refusal(answer);
  }

  /**
   * The oldest stored reply after the `seq` in `after`, or null if there is none within `wait`.
   * A reply that came meanwhile and was not stored has `after` as its `seq`.
   * @param {string} key
   * @param {KeyOptions & {after?: number, wait?: number}} options
   * @returns {Promise<(Reply & {seq: number}) | null>}
   */
  async rsub(key, { after, wait = 0, ...options } = {}) {
    const request = { ...keyed("GET", `/rsub/${segment(key)}`, options), query: { after } };
    return this.#session.poll(request, wait, (answer) => {
      const { status, headers, reply } = answer;
      // A proxy's 404 is not plain text.
      if (status === 204 || (status === 404 && reply.contentType?.startsWith("text/plain"))) return null;
      check(answer);
      return Object.assign(reply, { seq: Number(headers.get("esub-seq") ?? after ?? 0) });
    });
  }

  /**
   * Drops the replies that are stored under the key and the token.
   * @param {string} key
   * @param {KeyOptions} options
   */
  async forget(key, options = {}) {
    check(await this.#session.send(keyed("DELETE", `/rsub/${segment(key)}`, options)));
  }

  /**
   * Joins a key, and resolves to its replies. It reconnects by itself, unless it is replaced.
   * @param {string} key
   * @param {KeyOptions & PsubOptions} options
   * @returns {Promise<Psub>}
   */
  async psub(key, { token, signal, shared, confirm, replay, ...unknown } = {}) {
    warnOfUnknown(unknown);
    /** @param {Reply} reply */
    const handBack = (reply) => this.rep(key, reply.bytes, { token, psub: true, store: replay });
    const options = { token, signal, shared, confirm, replay };
    const subscription = new Subscription(this.#session, key, options, handBack);
    await subscription.join(false).catch((failure) => {
      subscription.stop();
      throw failure;
    });
    return subscription;
  }

  /** @type {(method: string, path: string, json?: object) => Promise<any>} */
  async #json(method, path, json) {
    const answer = await this.#session.send({ method, path, body: json && { json } });
    check(answer);
    return answer.reply.json();
  }

  /** @param {object} fields Of a job that no worker holds, so that each emit is a request. */
  #job(fields) {
    /** @type {Job} */
    const job = new Job(fields, async (value) => {
      if (job.callId === undefined) return;
      const request = { method: "POST", path: leasePath(job, "emit"), once: true };
      check(await this.#session.send({ ...request, ...resultContent(value) }));
    });
    return job;
  }
}

/**
 * @param {string} method
 * @param {string} path
 * @param {KeyOptions} options
 */
function keyed(method, path, { token, signal, ...unknown }) {
  refuseUnknown(unknown);
  return { method, path, token, signal };
}

/** @type {(method: string, queue: string, id: string, options: KeyOptions) => ReturnType<typeof keyed>} */
const aboutCall = (method, queue, id, options) =>
  keyed(method, `/call/${segment(queue)}/${segment(id)}`, options);

/** @type {(queue: string, id: string) => string} */
const jobPath = (queue, id) => `/queues/${segment(queue)}/jobs/${segment(id)}`;
