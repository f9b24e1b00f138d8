// Real servers, each behind a link that can fail, and a site for pages. Everything is on loopback.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { accessSync, constants, mkdtempSync, readFileSync, rmSync } from "node:fs";
import http from "node:http";
import net from "node:net";
import { tmpdir } from "node:os";
import { delimiter, join } from "node:path";
import { createInterface } from "node:readline";

import { chromium } from "playwright-core";

async function listen(server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `http://127.0.0.1:${server.address().port}`;
}

class Server {
  #folder = mkdtempSync(join(tmpdir(), "esubd-"));
  #sockets = new Set();
  #upgraded = [];
  #link = net.createServer({ noDelay: true }, (near) => this.#relay(near));
  #loseAnswerTo;
  #refusesUpgrades = false;
  connections = 0;
  /** The first line of each websocket's request. */
  upgrades = [];

  async open(env) {
    this.env = env;
    await this.start();
    return (this.url = await listen(this.#link));
  }

  async start() {
    const env = {
      ESUB_BIND: "127.0.0.1",
      ESUB_NODE_IP: "127.0.0.1",
      ESUB_PORT: "0",
      ESUB_STATSD: "off",
      ESUB_LOG_FORMAT: "json",
      ESUB_RECEIPT_TIMEOUT: "30",
      ...this.env,
    };
    const stdio = ["ignore", "ignore", "pipe"];
    this.process = spawn(process.env.ESUBD, { env, cwd: this.#folder, stdio });
    this.exited = once(this.process, "exit");
    for await (const line of createInterface({ input: this.process.stderr })) {
      const { message, address } = JSON.parse(line);
      if (message === "listening") return void (this.port = Number(address.split(":")[1]));
    }
    throw new Error("esubd did not start");
  }

  async kill(signal = "SIGKILL") {
    this.port = undefined;
    this.process.kill(signal);
    await this.exited;
  }

  loseAnswerTo(text) {
    this.#loseAnswerTo = text;
  }

  refuseUpgrades() {
    this.#refusesUpgrades = true;
  }

  /** Ends every connection. */
  cut() {
    for (const socket of this.#sockets) socket.destroy();
  }

  /** Leaves the websockets open, and silent. */
  muteSockets() {
    for (const socket of this.#upgraded) socket.unpipe().resume();
  }

  async close() {
    await this.kill();
    this.#link.close();
    this.cut();
    rmSync(this.#folder, { recursive: true, force: true });
  }

  #relay(near) {
    this.connections++;
    if (!this.port) return near.destroy();
    const far = net.connect({ port: this.port, host: "127.0.0.1", noDelay: true });
    for (const [source, sink] of [[near, far], [far, near]]) {
      this.#sockets.add(source);
      source.on("error", () => sink.destroy()).pipe(sink);
    }
    near.prependListener("data", (data) => {
      if (!/^GET .*^upgrade: websocket/ims.test(data.toString("latin1", 0, 2000))) return;
      this.upgrades.push(data.toString().split("\r")[0]);
      this.#upgraded.push(near, far);
      if (!this.#refusesUpgrades) return;
      far.destroy();
      near.end("HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Length: 0\r\n\r\n");
    });
    near.on("data", (data) => {
      if (!this.#loseAnswerTo || !data.includes(this.#loseAnswerTo)) return;
      this.#loseAnswerTo = undefined;
      far.unpipe(near);
      // A part of an answer, since Chromium itself repeats a request that got none at all.
      far.once("data", () => near.end("HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\n")).resume();
    });
  }
}

/** One function of plain values, so that a page can call it too. */
export function controller(t, env = {}) {
  const servers = new Map();
  t.after(() => Promise.all([...servers.values()].map((server) => server.close())));
  return async (action, subject, ...rest) => {
    if (action === "serve") {
      const server = new Server();
      servers.set(await server.open({ ...env, ...subject }), server);
      return server.url;
    }
    const member = servers.get(subject)[action];
    return typeof member === "function" ? member.apply(servers.get(subject), rest) : member;
  };
}

/** Serves `pages`, by path, and the module. */
export async function site(pages) {
  const files = { "/esubd.js": readFileSync(new URL("../esubd.js", import.meta.url)), ...pages };
  const server = http.createServer(({ url }, response) => {
    const type = url.endsWith(".js") ? "text/javascript" : "text/html; charset=utf-8";
    response.writeHead(url in files ? 200 : 404, { "content-type": type }).end(files[url]);
  });
  const origin = await listen(server.unref());
  return { origin, files, close: () => server.close().closeAllConnections() };
}

export function launchBrowser() {
  const onPath = process.env.PATH.split(delimiter).map((folder) => join(folder, "chromium"));
  const executablePath = process.env.CHROMIUM ?? onPath.find(isExecutable);
  if (!executablePath) throw new Error("install chromium, or name it in CHROMIUM");
  const args = ["--disable-gpu", "--disable-quic", "--disable-background-networking"];
  return chromium.launch({ executablePath, args: [...args, "--disable-component-update"] });
}

function isExecutable(path) {
  try {
    accessSync(path, constants.X_OK);
    return true;
  } catch {
    return false;
  }
}
