// What the client must do in every runtime. This file uses nothing of Node's.

import { Client } from "../esubd.js";
import { failure, later, numbers, same, until } from "./checks.js";
import { jobScenarios } from "./job-scenarios.js";
import { streamScenarios } from "./stream-scenarios.js";
import { workerScenarios } from "./worker-scenarios.js";

const connected = (url, kind, count = 1) =>
  until(async () => {
    const metrics = await (await fetch(`${url}/metrics`)).text();
    return metrics.includes(`esub_${kind}_connected ${count}\n`);
  });

const post = (url, body) => fetch(url, { method: "POST", body });

async function take(url) {
  const job = await post(`${url}/queues/q/take?wait=30`);
  const lease = `${url}/queues/q/leases/${job.headers.get("esub-lease")}`;
  return { body: await job.text(), settle: (action, body) => post(`${lease}/${action}`, body) };
}

async function read(psub, count = Infinity) {
  const texts = [];
  for await (const reply of psub) if (texts.push(reply.text()) === count) psub.stop();
  return texts;
}

const OPERATIONS = [
  (client) => client.sub("k"),
  (client) => client.rep("k", "x"),
  (client) => client.call("q"),
  (client) => client.psub("k"),
];

export async function run(name, control, defaults) {
  const connect = (addresses, options) => new Client(addresses, { ...defaults, ...options });
  const url = await control("serve");
  await scenarios[name]({ url, client: connect(url), connect, control });
}

export const scenarios = {
  ...jobScenarios,
  ...workerScenarios,
  ...streamScenarios,

  async "a reply reaches its sub"({ url, client }) {
    for (const [key, token] of [["a/../b?c#d %2F é", "a+b&c"], ["k", " odd\né"]]) {
      const waiting = later(client.sub(key, { token }));
      await connected(url, "sub");
      await failure(client.rep(key, "no", { token: "wrong" }), "invalid_token");
      same(await client.rep(key, Uint8Array.of(0, 255), { token, contentType: "a/b" }), true);
      const { bytes, contentType } = await waiting;
      same([[...bytes], contentType], [[0, 255], "a/b"]);
      await failure(client.rep(key, "late", { token }), "unknown_key");
    }
  },

  async "a sub ends by its wait, its signal or a newer sub"({ url, client }) {
    await failure(client.sub("k", { wait: 1e-9 }), "timeout");
    const old = later(client.sub("k", { wait: 1e7 }));
    await connected(url, "sub");
    const control = new AbortController();
    const newer = later(client.sub("k", { signal: control.signal }));
    await failure(old, "replaced");
    control.abort("enough");
    await failure(newer, "enough");
    await connected(url, "sub", 0);
  },

  async "a call is answered, and can be joined after its wait"({ url, client }) {
    const options = { wait: 0.01, token: "t", priority: 0 };
    const { callId: id } = await failure(client.call("q", "é", options), "call_pending");
    const job = await take(url);
    same(job.body, "é");
    await job.settle("ack", '{"a":1}');
    await failure(client.call("q", "", { id }), "invalid_token");
    same((await client.call("q", "", { id, token: "t", wait: Infinity })).json(), { a: 1 });
  },

  async "a failed call gives the reason in one line"({ url, client }) {
    await fetch(`${url}/queues/q`, { method: "PUT", body: '{"max_attempts":1}' });
    const call = later(client.call("q"));
    await (await take(url)).settle("nack", "out of\npaper");
    const { message } = await failure(call, "call_failed");
    same(message, `esubd at ${url}: The call failed: out of paper`);
  },

  async "a call outlives a crash as one job"({ url, connect, control }) {
    const call = later(connect(url, { retryFor: 0 }).call("q", "question"));
    const job = await take(url);
    await control("kill", url);
    const before = await control("connections", url);
    await until(async () => (await control("connections", url)) > before + 1);
    await control("start", url);
    await job.settle("ack", "answer");
    same((await call).text(), "answer");
    same((await (await fetch(`${url}/queues/q`)).json()).totals.pushed, 1);
  },

  async "a reply whose answer is lost is not repeated"({ url, client, control }) {
    const texts = later(read(await client.psub("k"), 2));
    await control("loseAnswerTo", url, "POST /rep");
    await failure(client.rep("k", "once"), "connection_lost");
    await client.rep("k", "next");
    same(await texts, ["once", "next"]);
  },

  async "a psub replays what was stored, and keeps its place"({ client }) {
    for (const text of "abc") same(await client.rep("k", text, { store: true }), false);
    const first = await client.psub("k", { replay: true });
    await until(() => first.unread.length === 3);
    for await (const reply of first) {
      same(reply.text(), "a");
      break;
    }
    same(await read(await client.psub("k", { replay: true }), 2), ["b", "c"]);
  },

  async "members that leave under load lose and repeat nothing"({ client }) {
    const stays = await client.psub("k", { shared: true });
    const sent = numbers(200);
    const pending = [...sent];
    const sender = async () => {
      while (pending.length > 0) await client.rep("k", pending.shift());
    };
    let isSent = false;
    const sending = Promise.all([sender(), sender(), sender()]).finally(() => (isSent = true));
    const received = [];
    let visits = 0;
    for (; !isSent; visits++) {
      const leaves = await client.psub("k", { shared: true });
      await until(() => leaves.unread.length > 1 || isSent);
      if (visits % 2) leaves.stop();
      else await leaves.close();
      received.push(...(await read(leaves)));
    }
    await sending;
    stays.stop();
    received.push(...(await read(stays)));
    same([visits > 1, received.sort((a, b) => a - b)], [true, sent]);
  },

  async "the last member keeps what it did not read"({ client }) {
    const psub = await client.psub("k");
    await client.rep("k", "kept");
    const { warn } = console;
    const warnings = [];
    console.warn = (text) => warnings.push(text);
    await psub.close().finally(() => (console.warn = warn));
    same([psub.unread.map((reply) => reply.text()), warnings.length], [["kept"], 1]);
  },

  async "a psub that is far behind leaves until it has caught up"({ url, client }) {
    const psub = await client.psub("k");
    for (let count = 0; count < 2; count++) await client.rep("k", new Uint8Array(5 << 20));
    await connected(url, "psub", 0);
    const texts = later(read(psub, 3));
    await connected(url, "psub");
    await client.rep("k", "x");
    same((await texts).map((text) => text.length), [5 << 20, 5 << 20, 1]);
  },

  async "with confirm, a message whose handling throws goes to another member"({ client }) {
    const options = { shared: true, confirm: true };
    const fails = await client.psub("k", options);
    const sent = later(client.rep("k", "one"));
    let other;
    const handle = async () => {
      for await (const reply of fails) {
        other = await client.psub("k", options);
        throw reply.text();
      }
    };
    await failure(handle(), "one");
    same([await read(other, 1), await sent], [["one"], true]);
  },

  async "a replaced psub yields its messages and stays away"({ client }) {
    const old = await client.psub("k");
    await client.rep("k", "one");
    const newer = await client.psub("k");
    const messages = old[Symbol.asyncIterator]();
    same((await messages.next()).value.text(), "one");
    await failure(messages.next(), "replaced");
    await client.rep("k", "two");
    same(await read(newer, 1), ["two"]);
  },

  async "a pool says why it refuses"({ client }) {
    const member = await client.psub("k", { token: "t", shared: true });
    await failure(client.psub("k", { token: "u", shared: true }), "token_mismatch");
    await failure(client.psub("k", { token: "t" }), "shared_mismatch");
    await member.close();
  },

  async "a psub can be stopped while it reconnects"({ url, client, control }) {
    const stopping = new AbortController();
    const texts = later(read(await client.psub("k", { signal: stopping.signal })));
    await control("kill", url);
    const before = await control("connections", url);
    await until(async () => (await control("connections", url)) > before);
    stopping.abort();
    same(await texts, []);
  },

  async "waits move to the next node"({ url, connect, control }) {
    const next = await control("serve");
    const client = connect([url, next]);
    const reply = later(client.sub("a"));
    const texts = later(read(await client.psub("b"), 1));
    await connected(url, "sub");
    await control("kill", url, "SIGTERM");
    await connected(next, "sub");
    await connected(next, "psub");
    await client.rep("a", "x");
    await connect([url, next], { retryFor: 0 }).rep("b", "y");
    same([(await reply).text(), await texts], ["x", ["y"]]);
  },

  async "a server that is down is one line"({ url, connect, control }) {
    await control("close", url);
    for (const operation of OPERATIONS) {
      const { message } = await failure(operation(connect(url, { retryFor: 0.01 })), "unreachable");
      const cause = "location" in globalThis ? "down, or ESUB_CORS_ORIGINS lacks this page" : "ECONNREFUSED";
      same(message, `esubd at ${url}: Cannot connect (${cause})`);
    }
  },

  async "the API token opens the server, and a wrong one is one line"({ connect, control }) {
    const url = await control("serve", { ESUB_API_TOKEN: "secret+1" });
    for (const operation of OPERATIONS) {
      const stranger = connect(url, { apiToken: "secret-2" });
      const { message } = await failure(operation(stranger), "unauthorized");
      same(/^esubd at \S+: Wrong (or missing )?API token: [^\n]*$/.test(message), true);
      same(message.includes("secret"), false);
    }
    const client = connect(url, { apiToken: "secret+1" });
    const psub = await client.psub("k");
    await client.rep("k", "x");
    same(await read(psub, 1), ["x"]);
  },

  async "bad arguments are named"({ url, client, connect }) {
    for (const [mistake, words] of [
      [() => client.call("q", { a: 1 }), "JSON.stringify"],
      [() => client.rep("k"), "a body must be"],
      [() => client.rep("..", "x"), "a key or a queue name"],
      [() => client.sub("k", { wait: -1 }), "wait must be"],
      [() => client.call("q", "", { priority: -1 }), "priority"],
      [() => client.psub("k".repeat(2000)), "ESUB_MAX_KEY"],
      [() => connect("ws://a"), "is not HOST"],
      [() => connect([]), "empty"],
      [() => connect("http://a:secret@b"), "cannot have a user"],
      [() => connect(url, { apiToken: "secret\nx" }), "printable ASCII"],
    ]) {
      const message = await (async () => mistake())().then(() => "", (error) => error.message);
      same([message, message.includes(words), message.includes("secret")], [message, true, false]);
    }
  },
};
