// Workers, in every runtime. Those with no "socket" in their names also run with none.

import { Fail, Snooze } from "../esubd.js";
import { aborted, failure, gate, get, later, numbers, quietly, same, start, until } from "./checks.js";

const totals = async (url) => (await get(`${url}/queues/q`)).totals;
const reaches = (client, id, state) => until(async () => (await client.jobStatus("q", id))?.state === state);

/** Waits until leases of `seconds` that nobody had extended would have ended. */
async function outlast(client, seconds) {
  await client.push("clock", "", { delay: seconds * 1.5 });
  await client.ack(await client.take("clock", { wait: 30 }));
}

export const workerScenarios = {
  "a handler's result answers a call, and any result finishes a job": quietly(async ({ url, client }) => {
    const results = ["é", Uint8Array.of(1), new Blob(["b"]), { sent: true }, 0, undefined, new Map(), 1n];
    const stop = start(client, (job) => results[job.json()]);
    const replies = [];
    for (const index of results.keys()) {
      await client.push("q", { json: index });
      const call = client.call("q", { json: index }, { maxAttempts: 1 });
      replies.push(await call.then((reply) => reply.text(), (error) => error.code));
    }
    same(replies, ["é", "\x01", "b", '{"sent":true}', "0", "", "call_failed", "call_failed"]);
    same(await client.callJson("q", 3), { sent: true });
    await failure(client.callJson("q", 0), "bad_response");
    await stop();
    same([(await totals(url)).acked, (await totals(url)).failed], [16, 2]);
  }),

  "a failed job backs off, while a call is soon tried again": quietly(async ({ url, client }) => {
    await fetch(`${url}/queues/q`, { method: "PUT", body: '{"backoff":3600,"max_backoff":3600}' });
    const stop = start(client, (job) => (job.attempts === 1 ? Promise.reject("not yet") : "done"));
    const id = await client.push("q");
    same((await client.call("q")).text(), "done");
    const { state, reason, due } = await get(`${url}/queues/q/jobs/${id}`);
    same([state, reason, due > Date.now() / 1000 + 600], ["delayed", "not yet", true]);
    await stop();
  }),

  "a handler fails for good, and the reason ends with its error": quietly(async ({ url, client }) => {
    const stop = start(client, function parseInvoice(job) {
      const cause = Object.assign(new RangeError("deep"), { stack: "at somewhere é\n".repeat(job.json()) });
      throw new Fail("no such customer\ud800", { cause });
    });
    for (const depth of [1, 1000]) {
      const { detail, message } = await failure(client.callJson("q", depth), "call_failed");
      same([detail.includes("parseInvoice"), detail.includes("caused by RangeError: deep")], [true, true]);
      same(detail.split("\n").at(-1), "Fail: no such customer\ufffd");
      same(message, `esubd at ${url}: The call failed: Fail: no such customer\ufffd`);
    }
    await stop();
    same((await totals(url)).taken, 2);
  }),

  async "a snooze spends no attempt"({ client }) {
    const attempts = [];
    const stop = start(client, (job) => (attempts.push(job.attempts) < 3 ? Promise.reject(new Snooze(0.01)) : attempts));
    same(await client.callJson("q", null, { maxAttempts: 1 }), [1, 1, 1]);
    await stop();
  },

  "a handler that never ends times out, and gives up its place": quietly(async ({ client }) => {
    let stuck;
    const handler = (job) => (job.attempts === 1 ? new Promise(() => (stuck = job)) : "done");
    const stop = start(client, handler, { timeout: 0.05, retryDelay: 0 });
    same([(await client.call("q")).text(), stuck.signal.reason.name], ["done", "TimeoutError"]);
    await stop();
  }),

  "a reply that is too large fails its call with the cause": quietly(async ({ connect, control }) => {
    const client = connect(await control("serve", { ESUB_MAX_BODY: "1KiB" }));
    const stop = start(client, (job) => "x".repeat(job.json()));
    for (const [size, live] of [[2000, false], [200_000, false], [200_000, true]]) {
      const { detail } = await failure(client.callJson("q", size, { maxAttempts: 1, live }), "call_failed");
      same(detail.split(":")[0], "The reply was refused");
    }
    await stop();
  }),

  async "large replies free their places"({ client }) {
    const stop = start(client, () => new Uint8Array(1 << 20));
    for (const live of [false, true, false]) same((await client.call("q", "", { live })).bytes.length, 1 << 20);
    await stop();
  },

  async "a cancel aborts the handler, and the next job runs"({ url, client }) {
    let running;
    const stop = start(client, (job) => (job.isCall ? "next" : aborted((running = job))), { lease: 600 });
    const id = await client.push("q");
    await until(() => running);
    await client.cancelJob("q", id);
    same([(await client.call("q")).text(), running.signal.aborted], ["next", true]);
    await stop();
    same((await totals(url)).failed, 0);
  },

  async "as many jobs run as concurrency allows, and all keep their leases"({ url, client }) {
    const finish = gate();
    let started = 0;
    await Promise.all(numbers(25).map((text) => client.push("q", text)));
    const stop = start(client, () => (started++, finish), { concurrency: 20, lease: 3 });
    await until(() => started >= 20);
    await outlast(client, 3);
    same(started, 20);
    finish.open();
    await until(async () => (await totals(url)).acked === 25);
    await stop();
    same([started, (await totals(url)).failed], [25, 0]);
  },

  async "a stop finishes the running job, or after its grace gives it back"({ url, client }) {
    const finish = gate();
    const [first, second] = [await client.push("q"), await client.push("q", "", { maxAttempts: 1 })];
    let running;
    const stop = start(client, (job) => ((running = job), finish));
    await until(() => running);
    const stopped = stop();
    finish.open();
    await stopped;
    same([await client.jobStatus("q", first), (await totals(url)).taken], [null, 1]);

    const hurry = start(client, (job) => new Promise(() => (running = job)), { grace: 0 });
    await until(() => running.id === second);
    await hurry();
    const { state, job } = await client.jobStatus("q", second);
    same([state, job.attempts, running.signal.aborted], ["ready", 0, true]);
  },

  "a running job outlives a crash of the server": quietly(async ({ url, client, control }) => {
    const finish = gate();
    const runs = [];
    const stop = start(client, (job) => (runs.push(job.text()), job.isCall || finish), { concurrency: 2 });
    await client.push("q", "long");
    await until(() => runs.length > 0);
    await control("kill", url);
    await control("start", url);
    await client.call("q", "after");
    finish.open();
    await stop();
    same([runs, (await totals(url)).acked, (await totals(url)).failed], [["long", "after"], 2, 0]);
  }),

  "a new socket adopts a running job, and takes none beyond its places": quietly(async ({ url, client, control }) => {
    const jobs = [];
    const stop = start(client, (job) => (jobs.push(job) === 1 ? aborted(job) : "next"), { lease: 600 });
    const id = await client.push("q");
    await until(() => jobs.length > 0);
    await control("cut", url);
    await until(async () => (await control("upgrades", url)).length > 1);
    const next = await client.startCall("q");
    await outlast(client, 0.2);
    same([jobs.length, jobs[0].signal.aborted], [1, false]);
    await client.cancelJob("q", id);
    same((await client.waitCall("q", next)).text(), "next");
    await stop();
  }),

  "a live call's handler is aborted with its socket": quietly(async ({ url, client, control }) => {
    let running;
    const stop = start(client, (job) => (job.text() ? aborted((running = job)) : ""));
    await until(async () => (await get(`${url}/queues/q`)).waiting === 1);
    later(client.call("q", "x", { live: true }));
    await until(() => running);
    await control("cut", url);
    await until(() => running.signal.aborted);
    await stop();
  }),

  "a socket that has gone silent is replaced": quietly(async ({ url, connect, control }) => {
    const finish = gate();
    let runs = 0;
    const id = await connect(url).push("q");
    const stop = start(connect(url, { timeout: 3 }), () => (runs++, finish), { lease: 6 });
    await until(() => runs > 0);
    await control("muteSockets", url);
    finish.open();
    await until(async () => (await connect(url).jobStatus("q", id)) === null);
    await until(async () => (await control("upgrades", url)).length > 1);
    await stop();
    same(runs, 1);
  }),

  async "a handler may settle its own job"({ client }) {
    const stop = start(client, (job) => client.nack(job, "by hand", { final: true }));
    await reaches(client, await client.push("q"), "dead");
    await stop();
  },
};
