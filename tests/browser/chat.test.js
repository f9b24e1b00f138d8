// examples/chat in a real browser, with esubd behind deploy/nginx.conf. It needs nginx, openssl
// and the example's Python environment on PATH.

import assert from "node:assert/strict";
import { execFileSync, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import net from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { fileURLToPath } from "node:url";

import { Server, launchBrowser } from "./support.js";

const EXAMPLE = fileURLToPath(new URL("../../examples/chat/", import.meta.url));
const SECRETS = { ESUB_API_TOKEN: "the-api-token", ESUB_GRANT_SECRET: "the-grant-secret".repeat(2) };
const LIMIT = { timeout: 300_000 };
const NGINX_MAIN = `
  daemon off; master_process off; pid nginx.pid; events {}
  http {
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
    uwsgi_temp_path temp; scgi_temp_path temp; access_log off;
    include esubd.conf;
  }`;

const WORDS = Array.from({ length: 150 }, (_, index) => `é${index}`);
const ANSWER = `${WORDS.join(" ").toUpperCase()} `;

let browser;
before(async () => (browser = await launchBrowser()));
after(() => browser.close());

async function until(condition) {
  for (const end = Date.now() + 120_000; !(await condition()); await sleep(20)) {
    assert.ok(Date.now() < end, `timed out: ${condition}`);
  }
}

/** For programs that cannot pick a port, or whose port others must know first. */
async function freePorts(count) {
  const holders = Array.from({ length: count }, () => net.createServer().listen(0, "127.0.0.1"));
  await Promise.all(holders.map((holder) => once(holder, "listening")));
  const ports = holders.map((holder) => holder.address().port);
  await Promise.all(holders.map((holder) => once(holder.close(), "close")));
  return ports;
}

const listens = (port) =>
  until(() => {
    const socket = net.connect(port, "127.0.0.1");
    return once(socket, "connect").then(() => socket.destroy(), () => false);
  });

function run(t, [program, ...words], env, signal = "SIGKILL") {
  const child = spawn(program, words, { cwd: EXAMPLE, env: { ...process.env, ...env } });
  Object.assign(child, { said: "", exited: once(child, "exit") });
  for (const stream of [child.stdout, child.stderr]) stream.on("data", (data) => (child.said += data));
  t.after(() => (child.kill(signal), child.exited));
  return child;
}

function startNginx(t, folder, port, upstream) {
  const files = "-keyout key.pem -out cert.pem -subj /CN=localhost";
  execFileSync("openssl", `req -x509 -newkey rsa:2048 -nodes ${files}`.split(" "), { cwd: folder, stdio: "ignore" });
  const example = readFileSync(join(EXAMPLE, "../../deploy/nginx.conf"), "utf8")
    .replace("listen 443", `listen 127.0.0.1:${port}`)
    .replace("127.0.0.1:8090", upstream)
    .replaceAll(/\/etc\/esubd\/|\/var\/log\/nginx\//g, "");
  assert.ok(example.includes(`listen 127.0.0.1:${port}`) && example.includes(upstream));
  writeFileSync(join(folder, "esubd.conf"), example);
  writeFileSync(join(folder, "nginx.conf"), NGINX_MAIN);
  run(t, ["nginx", "-c", "nginx.conf", "-e", "error.log", "-p", folder]);
}

/** A tab that keeps each text it has shown, and all that the back end told it. */
async function openTab(t, url) {
  const page = await browser.newPage({ ignoreHTTPSErrors: true });
  t.after(() => page.close());
  page.setDefaultTimeout(120_000);
  const tab = { page, shown: [], told: [] };
  page.on("response", (it) => it.url().startsWith(new URL(url).origin) && it.text().then((text) => tab.told.push(text), () => {}));
  await page.exposeFunction("shown", (text) => tab.shown.push(text));
  await page.addInitScript(() => {
    const note = () => shown(document.querySelector("#answer")?.textContent ?? "");
    new MutationObserver(note).observe(document, { childList: true, subtree: true });
  });
  await page.goto(url);
  return Object.assign(tab, {
    ask: (prompt) => page.getByLabel("Prompt").fill(prompt).then(() => page.getByText("Send").click()),
    sees: (selector, hasText) => page.locator(selector, { hasText }).waitFor(),
    async endsWith(text) {
      await tab.sees("#status", "Done");
      assert.equal(await page.textContent("#answer"), text);
      assert.deepEqual(tab.shown.filter((it) => !text.startsWith(it)), []);
    },
  });
}

async function startChat(t) {
  const folder = mkdtempSync(join(tmpdir(), "esubd-"));
  const [inner, outer, site] = await freePorts(3);
  const origin = `http://127.0.0.1:${site}`;
  const settings = { ...SECRETS, ESUB_PORT: inner, ESUB_DATA: join(folder, "esubd.db"), ESUB_CORS_ORIGINS: origin };
  const env = { ...SECRETS, ESUB_SERVER: `127.0.0.1:${inner}`, CHAT_ESUBD_URL: `https://127.0.0.1:${outer}` };
  const chat = {
    startServer: async () => (chat.server = await Server.start(settings)),
    startWorker: () => (chat.worker = run(t, ["python", "worker.py"], env)),
  };
  await chat.startServer();
  t.after(() => chat.server.stop());
  chat.startWorker();
  startNginx(t, folder, outer, env.ESUB_SERVER);
  run(t, ["uvicorn", "--port", site, "backend:app"], env);
  t.after(() => rmSync(folder, { recursive: true }));
  await Promise.all([listens(outer), listens(site)]);
  chat.tab = await openTab(t, origin);
  await chat.tab.ask(WORDS.join(" "));
  await chat.tab.sees("#answer", "É5 ");
  return chat;
}

test("a reload, a second tab and a crash of the server lose and repeat nothing", LIMIT, async (t) => {
  const chat = await startChat(t);
  const { tab: first, worker } = chat;
  // Frozen, so that it is still half-way however slow the rest is.
  worker.kill("SIGSTOP");
  await first.page.reload();
  const second = await openTab(t, first.page.url());
  for (const tab of [first, second]) await tab.sees("#answer", "É5 ");
  worker.kill("SIGCONT");
  await first.sees("#answer", "É30 ");
  await chat.server.stop();
  await first.sees("#status", "Reconnecting");
  await chat.startServer();
  for (const tab of [first, second]) await tab.endsWith(ANSWER);

  const told = first.told.join();
  assert.deepEqual(Object.values(SECRETS).filter((secret) => told.includes(secret)), []);
  const headers = { authorization: `Bearer ${told.match(/"grant":"(.*?)"/)[1]}` };
  for (const [method, path] of [["POST", "/queues/chat/take"], ["POST", "/call/chat"], ["GET", "/call/chat/other/events"]]) {
    assert.equal((await fetch(chat.server.url + path, { method, headers })).status, 403);
  }
});

test("a killed worker's retry replaces its partial output", LIMIT, async (t) => {
  const chat = await startChat(t);
  chat.worker.kill("SIGKILL");
  chat.startWorker();
  await chat.tab.endsWith(ANSWER);
  assert.ok(chat.tab.shown.some((text, at, all) => text.length < all[at - 1]?.length));
});

test("Cancel stops the worker", LIMIT, async (t) => {
  const { tab, worker } = await startChat(t);
  await tab.page.getByRole("button", { name: "Cancel" }).click();
  await until(() => worker.said.includes("chat "));
  assert.match(worker.said, /was stopped/);
  await tab.sees("#status", "Cancelled");

  await tab.page.goto(tab.page.url().replace(/#.*/, `#${"0".repeat(32)}`));
  await tab.sees("#status", "no such chat");
});

test("one command starts it all, and a signal ends it all", LIMIT, async (t) => {
  const ports = await freePorts(2);
  const script = run(t, ["./run.sh"], { ESUB_PORT: ports[0], CHAT_PORT: ports[1] }, "SIGTERM");
  await Promise.all(ports.map(listens));
  const tab = await openTab(t, `http://127.0.0.1:${ports[1]}`);
  await tab.ask("<b>hello</b> there");
  await tab.endsWith("<B>HELLO</B> THERE ");
  script.kill();
  // Its parts share its output, so this waits for them too.
  await once(script, "close");
});
