// BullMQ's side of `cluster-job`: bullmq.cjs REDIS_PORT JOBS_AT_A_TIME. See src/program.rs.
"use strict";

const assert = require("node:assert/strict");
const { Queue, Worker } = require("bullmq");

const [port, concurrency] = process.argv.slice(2).map(Number);
const connection = { host: "127.0.0.1", port };

/** For each payload on its way, what tells its producer that the job is done. */
const waiting = new Map();
const latencies = [];
let issued = 0;
let running = true;
// It is ready after this many jobs, by when Redis has its scripts.
let warmUp = 10 * concurrency;

async function produce(queue) {
  while (running) {
    const began = performance.now();
    const payload = String(issued++).padEnd(128, "x");
    const completed = new Promise((resolve) => waiting.set(payload, resolve));
    await queue.add("job", payload, { removeOnComplete: true });
    await completed;
    if (warmUp-- <= 0) latencies.push(Math.round(1000 * (performance.now() - began)));
  }
}

async function main() {
  const queue = new Queue("work", { connection });
  const worker = new Worker("work", async () => {}, { connection, concurrency });
  worker.on("completed", ({ data }) => {
    assert(waiting.has(data), `damaged or repeated payload ${data}`);
    waiting.get(data)();
    waiting.delete(data);
  });
  worker.on("error", (error) => {
    console.error(error);
    process.exit(1);
  });
  process.stdin.on("end", () => (running = false)).resume();
  setInterval(() => warmUp > 0 || console.log(latencies.splice(0).join(" ")), 20);
  await Promise.all(Array.from({ length: concurrency }, () => produce(queue)));
  process.exit(0);
}

main();
