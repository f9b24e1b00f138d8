// Needs a global WebSocket: on Node 20, the flag --experimental-websocket.

import assert from "node:assert/strict";
import { test } from "node:test";

import { WebSocket } from "ws";

import { Client } from "../esubd.js";
import { controller } from "./harness.js";
import { run, scenarios } from "./scenarios.js";
import { streamScenarios } from "./stream-scenarios.js";
import { workerScenarios } from "./worker-scenarios.js";

for (const [runtime, options] of [["Node", {}], ["Node with ws", { WebSocket }]]) {
  for (const name of Object.keys(scenarios)) {
    test(`${runtime}: ${name}`, { timeout: 60_000 }, (t) => run(name, controller(t), options));
  }
}

class NoWebSocket {
  constructor() {
    throw new Error("there is none");
  }
}

for (const name of Object.keys({ ...workerScenarios, ...streamScenarios }).filter((name) => !name.includes("socket"))) {
  const options = { WebSocket: NoWebSocket };
  test(`Node over HTTP: ${name}`, { timeout: 60_000 }, (t) => run(name, controller(t), options));
}

test("with no WebSocket, psub says what to do and the rest works", async (t) => {
  const client = new Client(await controller(t)("serve"));
  const original = Object.getOwnPropertyDescriptor(globalThis, "WebSocket");
  delete globalThis.WebSocket;
  t.after(() => Object.defineProperty(globalThis, "WebSocket", original));
  await assert.rejects(client.psub("k"), /--experimental-websocket, or pass the ws/);
  assert.equal(await client.rep("k", "x", { store: true }), false);
});
