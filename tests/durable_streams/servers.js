// Starts what the tests run against. ESUBD names the binary.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";

import { afterAll, beforeAll, vi } from "vitest";

async function freePort() {
  const listener = createServer().listen(0, "127.0.0.1");
  await once(listener, "listening");
  const { port } = listener.address();
  await once(listener.close(), "close");
  return port;
}

/** Serves the enclosing tests from a store of this kind. `baseUrl` is set before they run. */
export function serve(store) {
  const server = { baseUrl: "" };
  const cwd = mkdtempSync(join(tmpdir(), "esubd-"));
  const children = [];
  const run = (program, words, env, stderr) => {
    const options = { cwd, env: { PATH: process.env.PATH, ...env } };
    children.push(spawn(program, words, { ...options, stdio: ["ignore", "ignore", stderr] }));
    return children.at(-1);
  };

  beforeAll(async () => {
    const env = {
      ESUB_BIND: "127.0.0.1",
      ESUB_NODE_IP: "127.0.0.1",
      ESUB_PORT: "0",
      ESUB_STATSD: "off",
      ESUB_LOG_FORMAT: "json",
      ESUB_CORS_ORIGINS: "*",
    };
    if (store === "redis") {
      const port = await freePort();
      run("redis-server", ["--bind", "127.0.0.1", "--port", port, "--save", ""], {}, "inherit");
      env.ESUB_CLUSTER = `redis://127.0.0.1:${port}`;
      env.ESUB_CLUSTER_TOKEN = "between-nodes";
    }
    createInterface({ input: run(process.env.ESUBD, [], env, "pipe").stderr }).on("line", (line) => {
      if (!line.startsWith("{")) return console.error(line);
      const { message, address } = JSON.parse(line);
      if (message === "listening") server.baseUrl = `http://${address}`;
    });
    const isReady = async () => server.baseUrl && (await fetch(`${server.baseUrl}/ready`)).ok;
    await vi.waitUntil(isReady, { timeout: 50_000 });
  }, 60_000);

  afterAll(async () => {
    const running = children.filter((child) => child.kill("SIGKILL"));
    await Promise.all(running.map((child) => once(child, "exit")));
    rmSync(cwd, { recursive: true });
  });
  return server;
}
