// Starts esubd and Chromium. ESUBD names the binary, and CHROMIUM a browser that is not on PATH.

import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import http2 from "node:http2";
import { createInterface } from "node:readline";

import { chromium } from "playwright-core";

const STREAMS_PER_CONNECTION = 10_000;

export function launchBrowser() {
  const found = execFileSync("sh", ["-c", 'command -v "$0"', process.env.CHROMIUM ?? "chromium"]);
  return chromium.launch({
    executablePath: found.toString().trim(),
    args: ["--disable-gpu", "--disable-quic", "--disable-background-networking"],
  });
}

export class Server {
  #children = [];
  #sessions = [];

  static async start(settings = {}) {
    const server = new Server();
    server.settings = settings;
    server.process = server.run([], {
      ESUB_BIND: "127.0.0.1",
      ESUB_NODE_IP: "127.0.0.1",
      ESUB_PORT: "0",
      ESUB_DATA: "memory",
      ESUB_STATSD: "off",
      ESUB_LOG_FORMAT: "json",
      ...settings,
    });
    for await (const line of createInterface({ input: server.process.stderr })) {
      const { message, address } = JSON.parse(line);
      if (message !== "listening") continue;
      server.url = `http://${address}`;
      return server;
    }
    throw new Error("esubd did not start");
  }

  /** Runs `esubd WORDS` as a client of this server, until the server is stopped. */
  run(words, env = { ESUB_SERVER: this.url }) {
    const options = { env: { PATH: process.env.PATH, ...env }, stdio: ["ignore", "ignore", "pipe"] };
    const child = spawn(process.env.ESUBD, words, options);
    child.stderr.on("data", () => {});
    this.#children.push(child);
    return child;
  }

  async send(method, path, body) {
    const response = await fetch(this.url + path, { method, body });
    const text = await response.text();
    const isJson = response.headers.get("content-type")?.endsWith("json");
    return { status: response.status, headers: response.headers, json: isJson && JSON.parse(text) };
  }

  /** Pushes a job and fails it for good. */
  async bury(queue, body, reason) {
    const path = `/queues/${encodeURIComponent(queue)}`;
    await this.send("PUT", path, '{"max_attempts": 1}');
    await this.send("POST", `${path}/jobs?label=doomed`, body);
    const { headers } = await this.send("POST", `${path}/take?label=doomed`);
    await this.send("POST", `${path}/leases/${headers.get("esub-lease")}/nack`, reason);
  }

  /** Opens a sub on each key. */
  async hold(keys) {
    for (const [index, key] of keys.entries()) {
      if (index % STREAMS_PER_CONNECTION === 0) {
        const session = http2.connect(this.url, { maxSessionMemory: 100 }).on("error", () => {});
        this.#sessions.push(session);
        await once(session, "remoteSettings");
      }
      this.#sessions.at(-1).request({ ":path": `/sub/${encodeURIComponent(key)}` }).on("error", () => {});
    }
  }

  async stop() {
    const running = this.#children.filter((child) => child.exitCode === null && !child.signalCode);
    const exits = running.map((child) => once(child, "exit"));
    for (const child of running) child.kill("SIGKILL");
    for (const session of this.#sessions) session.destroy();
    await Promise.all(exits);
  }
}
