// Calls and jobs, in every runtime.

import { Snooze, grant } from "../esubd.js";
import { failure, get, later, numbers, same, start, until } from "./checks.js";

const TRACE = { traceparent: `00-${"a".repeat(32)}-${"b".repeat(16)}-01`, tracestate: "k=v" };

const echo = (job) => job.bytes;

/** Keeps a call in flight, so that the next ones go on the socket. */
function occupy(client) {
  const leaving = new AbortController();
  later(client.call("idle", "", { signal: leaving.signal }));
  return () => leaving.abort();
}

const callSockets = async (control, url) =>
  (await control("upgrades", url)).filter((line) => line.startsWith("GET /call"));

async function callMany(client, count) {
  const sent = numbers(count);
  const replies = await Promise.all(sent.map((text) => client.call("q", text, { live: text % 2 === 1 })));
  same(replies.map((reply) => reply.text()), sent);
}

export const jobScenarios = {
  async "concurrent calls share a socket, and each gets its own reply"({ url, client, control }) {
    const stop = start(client, echo, { concurrency: 50 });
    await callMany(client, 1200);
    await stop();
    same([(await callSockets(control, url)).length, (await control("connections", url)) < 20], [1, true]);
  },

  async "calls and workers use HTTP where the upgrade is refused"({ url, client, control }) {
    await control("refuseUpgrades", url);
    const stop = start(client, echo, { concurrency: 2 });
    await callMany(client, 4);
    await stop();
    same((await callSockets(control, url)).length, 1);
  },

  async "a call means the same on a socket as by HTTP"({ url, connect }) {
    const describe = (job) => [[...job.bytes.subarray(0, 9)], job.bytes.length, job.contentType, job.label, job.attributes, job.group, job.traceparent, job.tracestate];
    const stop = start(connect(url), describe);
    const shared = connect(url);
    const leave = occupy(shared);
    const options = { label: "é", attributes: { Trace_Id: "ü 1" }, token: " é", at: new Date(0), ttl: 60, group: "g", ...TRACE };
    const bytes = Uint8Array.of(9, 0, 255, 9).subarray(1, 3);
    const bodies = ["", "é\ud800\0", "\0".repeat(9000), "é".repeat(70_000), bytes, bytes.buffer, { json: null }];
    for (const body of [...bodies, new Blob(["b"], { type: "a/b" })]) {
      const alone = await connect(url).call("q", body, options);
      same((await shared.call("q", body, options)).json(), alone.json());
      same(alone.json().slice(3), ["é", { trace_id: "ü 1" }, "g", ...Object.values(TRACE)]);
    }
    leave();
    await stop();
  },

  async "a bad call fails alone"({ connect, control }) {
    const client = connect(await control("serve", { ESUB_MAX_BODY: "1KiB" }));
    const calls = [["a"], ["b", { priority: -1 }], ["c".repeat(2000)], ["d".repeat(70_000)], ["e"]];
    const made = calls.map(([body, options]) => client.call("q", body, options).then((it) => it.text(), (it) => it.code));
    const stop = start(client, echo);
    same(await Promise.all(made), ["a", "invalid_parameter", "body_too_large", "body_too_large", "e"]);
    await stop();
  },

  async "a lost socket ends a live call, and a durable one goes on as one job"({ url, client, control }) {
    const leave = occupy(client);
    const [durable, live] = [later(client.call("q", "x")), later(client.call("other", "y", { live: true }))];
    const job = await client.take("q", { wait: 30 });
    await control("cut", url);
    await failure(live, "connection_lost");
    await client.ack(job, "answer");
    same([(await durable).text(), (await get(`${url}/queues/q`)).totals.pushed], ["answer", 1]);
    leave();
  },

  async "a live call ends with its wait or its signal"({ url, client }) {
    const leave = occupy(client);
    same((await failure(client.call("q", "", { live: true, wait: 0.01 }), "call_timeout")).callId, undefined);
    const leaving = new AbortController();
    const call = later(client.call("left", "", { live: true, signal: leaving.signal }));
    await until(async () => (await get(`${url}/queues/left`)).ready === 1);
    leaving.abort("enough");
    await failure(call, "enough");
    await until(async () => (await get(`${url}/queues/left`)).ready === 0);
    leave();
  },

  async "a lone live call that may wait for longer than fetch does gets a socket"({ url, client, control }) {
    const stop = start(client, echo);
    same((await client.call("q", "x", { live: true, wait: 600 })).text(), "x");
    await stop();
    same((await callSockets(control, url)).length, 1);
  },

  async "a call is started, followed and cancelled by its id"({ url, client, connect }) {
    const token = { token: "t" };
    const [first, second] = [await client.startCall("q", { json: [6, 7] }, token), await client.startCall("q", "", { id: "a/b" })];
    const other = connect(url);
    same(await other.callStatus("q", second), { state: "ready", ahead: 1, attempts: 0 });
    same((await failure(other.waitCall("q", first, { ...token, wait: 0.01 }), "call_pending")).callId, first);
    const job = await client.take("q");
    same([job.json(), job.contentType, job.isCall, job.callId], [[6, 7], "application/json", true, first]);
    await client.ack(job, { json: 42 });
    same((await other.waitCall("q", first, token)).json(), 42);
    same([(await other.callStatus("q", first, token)).state, await other.cancelCall("q", first, token)], ["done", false]);
    same([await other.cancelCall("q", second), (await other.callStatus("q", second)).state], [true, "cancelled"]);
    await failure(other.waitCall("q", second), "call_cancelled");
    same([await other.callStatus("q", "none"), await other.cancelCall("q", "none")], [null, false]);
  },

  async "a call's id is of the kind that the server stores unhashed"({ url, client }) {
    const id = await client.startCall("q");
    const { headers } = await fetch(`${url}/call/q?wait=0&id=${id}`, { method: "POST" });
    same(headers.get("location"), `/rsub/esub-call.cQ.${id}`);
  },

  async "a job is pushed, taken, failed, retried and cancelled"({ client }) {
    const id = await client.push("q", "x", { unique: "u", at: new Date(Date.now() + 3.6e6) });
    same([await client.push("q", "y", { unique: "u" }), await client.take("q")], [id, null]);
    same([await client.retryJob("q", id), await client.retryJob("q", id)], [true, false]);
    await client.nack(await client.take(["none", "q"]), "", { count: false, front: true });
    const job = await client.take("q", { lease: 60, worker: "w" });
    same([job.text(), job.attempts, job.isCall], ["x", 1, false]);
    await client.extend(job, 60);
    await client.nack(job, "no paper", { final: true });
    await failure(client.ack(job), "lease_lost");
    const { state, reason } = await client.jobStatus("q", id);
    same([state, reason], ["dead", "no paper"]);
    same([await client.cancelJob("q", id), await client.cancelJob("q", id), await client.jobStatus("q", id)], [true, false, null]);
  },

  async "a push whose answer is lost is repeated only with unique"({ url, client, control }) {
    await control("loseAnswerTo", url, "POST /queues");
    await failure(client.push("q", "x"), "connection_lost");
    await control("loseAnswerTo", url, "POST /queues");
    await client.push("q", "x", { unique: "u" });
    same((await get(`${url}/queues/q`)).ready, 2);
  },

  async "a group's jobs go out one at a time, unless the queue allows more"({ client }) {
    for (const [body, group] of [["a1", "a"], ["a2", "a"], ["b1", "b"]]) await client.push("q", body, { group, traceparent: "bad\n" });
    const next = async () => (await client.take("q"))?.text();
    same([await next(), await next(), await next()], ["a1", "b1", undefined]);
    const settings = await client.configure("q", { groupConcurrency: 2, rate: { jobs: 5, per: 2 } });
    same([settings.groupConcurrency, settings.maxAttempts, settings.rate, await next()], [2, 10, { jobs: 5, per: 2 }, "a2"]);
    same((await client.configure("q", { rate: null })).rate, null);
  },

  async "a schedule pushes its job until it is deleted"({ client }) {
    const { next, zone } = await client.setSchedule("q", "a/b", "* * * * * *", { json: [1] }, { zone: "Europe/Berlin", label: "l", maxAttempts: 2 });
    same([next.length, next[1] - next[0], zone], [5, 1000, "Europe/Berlin"]);
    const job = await client.take("q", { wait: 30 });
    same([job.json(), job.label, (await client.schedules("q")).map((it) => it.name)], [[1], "l", ["a/b"]]);
    same([await client.deleteSchedule("q", "a/b"), await client.deleteSchedule("q", "a/b")], [true, false]);
    await failure(client.setSchedule("q", "n", "soon"), "invalid_parameter");
  },

  async "a grant opens what it names, and no more"({ connect, control }) {
    const secret = `${"é".repeat(16)},${"old".repeat(11)}`;
    const url = await control("serve", { ESUB_API_TOKEN: "t", ESUB_GRANT_SECRET: secret });
    const holder = async (secret) => connect(url, { apiToken: await grant(["POST /call/q", "GET /call/q/*"], { secret, ttl: 600 }) });
    const stop = start(connect(url, { apiToken: "t" }), echo);
    await callMany(await holder(secret), 4);
    await failure((await holder(secret)).take("q"), "not_granted");
    await failure((await holder("x".repeat(32))).call("q"), "unauthorized");
    await stop();
  },

  async "stored replies are read in order, and forgotten"({ url, client }) {
    same(await client.rsub("k", { wait: 0.01 }), null);
    for (const text of "ab") await client.rep("k", text, { store: true });
    const first = await client.rsub("k");
    const second = await client.rsub("k", { after: first.seq });
    same([first.text(), second.text()], ["a", "b"]);
    const waiting = later(client.rsub("k", { after: second.seq, wait: 30 }));
    await until(async () => (await fetch(`${url}/rep/k`, { method: "POST", body: "unstored" })).ok);
    same([(await waiting).text(), (await waiting).seq], ["unstored", second.seq]);
    await client.forget("k");
    same(await client.rsub("k"), null);
  },

  async "the API token opens both sockets, and only a page puts it in their URLs"({ connect, control }) {
    const url = await control("serve", { ESUB_API_TOKEN: "secret" });
    await failure(connect(url, { apiToken: "wrong" }).work("q", echo), "unauthorized");
    const before = (await control("upgrades", url)).length;
    const client = connect(url, { apiToken: "secret" });
    const stop = start(client, echo);
    await callMany(client, 40);
    await stop();
    const inUrls = (await control("upgrades", url)).slice(before).map((line) => line.includes("secret"));
    same(inUrls, ["location" in globalThis, "location" in globalThis]);
  },

  async "what could be misread is refused"({ url, client }) {
    for (const [mistake, words] of [
      [() => client.push("q", "", { max_attempts: 1 }), "unknown option max_attempts"],
      [() => client.push("q", { json: 1, delay: 5 }), "a body must be"],
      [() => client.push("q", { json: { ids: new Set([1]) } }), "JSON cannot hold"],
      [() => client.push("q", "", { at: Date.now() }), "not milliseconds"],
      [() => client.push("q", "", { at: new Date("soon") }), "at cannot be NaN"],
      [() => client.push("q", "", { unique: true }), "unique cannot be true"],
      [() => client.push("q", "", { attributes: { a: "x ", b: "" } }), "outer space"],
      [() => client.push("q", "", { attributes: new Map([["a", "b"]]) }), "plain object"],
      [() => client.call("q", "", { id: { user: 7 } }), "id cannot be [object Object]"],
      [() => client.call("q", "", { delay: NaN }), "delay cannot be NaN"],
      [() => client.call("q", "", { live: true, id: "a" }), "a live call takes no id"],
      [() => client.work("high, low", echo), "a space by a comma"],
      [() => client.work("q", echo, { concurency: 2 }), "unknown option concurency"],
      [() => client.work("q", echo, { concurrency: 0 }), "concurrency"],
      [() => client.work("q", echo, { retryDelay: 1e12 }), "retryDelay"],
      [async () => new Snooze(1e12), "100 years"],
      [() => grant("GET /call/q/*", { secret: "short" }), "32 bytes"],
      [() => grant("/call/q", { secret: "x".repeat(32) }), "not a method and"],
      [() => client.nack({ queue: "q", lease: "1" }, { final: true }), "reason must be a string"],
    ]) {
      const message = await mistake().then(() => "", (error) => error.message);
      same([message, message.includes(words)], [message, true]);
    }
    same((await get(`${url}/queues`)).queues, []);
  },
};
