// Workers as processes of their own: signals, and an event loop that stands still.

import assert from "node:assert/strict";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { createInterface } from "node:readline";
import { test } from "node:test";

import { Client } from "../esubd.js";
import { get } from "./checks.js";
import { controller } from "./harness.js";

for (const [transport, socket] of [["a socket", "ws.WebSocket"], ["HTTP", "class { constructor() { throw 0; } }"]]) {
  async function startWorker(t, handler, env) {
    const url = await controller(t, env)("serve");
    const client = new Client(url);
    const id = await client.push("q", "", { maxAttempts: 1 });
    const program = `
      import { once } from "node:events";
      import * as ws from "ws";
      import { Client } from "./esubd.js";
      await new Client("${url}", { WebSocket: ${socket} }).work("q", ${handler}, { lease: 3 });`;
    const cwd = new URL("..", import.meta.url);
    const child = spawn(process.execPath, ["--input-type=module", "--eval", program], { cwd });
    t.after(() => child.kill("SIGKILL"));
    const lines = createInterface({ input: child.stdout })[Symbol.asyncIterator]();
    const says = async (text) => assert.equal((await lines.next()).value, text);
    return { url, client, id, child, says, exited: once(child, "exit") };
  }

  const waitsForSignal = (then) => `async () => {
    const signalled = once(process, "SIGTERM");
    console.log("started");
    await signalled;
    console.log("stopping");
    await ${then};
  }`;

  test(`on ${transport}, SIGTERM lets the running job finish`, { timeout: 60_000 }, async (t) => {
    const { client, id, child, says, exited } = await startWorker(t, waitsForSignal("0"));
    await says("started");
    child.kill();
    assert.deepEqual([await exited, await client.jobStatus("q", id)], [[0, null], null]);
  });

  test(`on ${transport}, a second SIGTERM gives the job back unspent`, { timeout: 60_000 }, async (t) => {
    const { client, id, child, says, exited } = await startWorker(t, waitsForSignal("new Promise(() => {})"));
    await says("started");
    child.kill();
    await says("stopping");
    child.kill();
    assert.deepEqual(await exited, [null, "SIGTERM"]);
    const { state, job } = await client.jobStatus("q", id);
    assert.deepEqual([state, job.attempts], ["ready", 0]);
  });

  test(`on ${transport}, a handler that blocks beyond its lease runs once`, { timeout: 60_000 }, async (t) => {
    const blocks = `() => {
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 6000);
      console.log("done");
    }`;
    // So the server gives up on the socket meanwhile.
    const { url, child, says, exited } = await startWorker(t, blocks, { ESUB_PING_FREQUENCY: "1" });
    await says("done");
    child.kill();
    await exited;
    const { taken, acked, failed } = (await get(`${url}/queues/q`)).totals;
    assert.deepEqual([taken, acked, failed], [1, 1, 0]);
  });
}
