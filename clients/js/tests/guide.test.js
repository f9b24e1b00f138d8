// The guides' examples, run outside the checkout from the tarball that `npm pack` makes.

import assert from "node:assert/strict";
import { exec } from "node:child_process";
import { mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { after, test } from "node:test";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { controller, launchBrowser, site } from "./harness.js";

const source = fileURLToPath(new URL("..", import.meta.url));
const guide = readFileSync(join(source, "../../docs/guides/javascript.md"), "utf8");
const browserGuide = readFileSync(join(source, "../../docs/guides/browser.md"), "utf8");
const readme = readFileSync(join(source, "README.md"), "utf8");
const blocks = (text, language) =>
  [...text.matchAll(new RegExp("```" + language + "\n(.*?)```", "gs"))].map((match) => match[1]);

const project = mkdtempSync(join(tmpdir(), "esubd-"));
after(() => rmSync(project, { recursive: true }));

async function shell(command, settings) {
  const env = { ...process.env, SOURCE: source, npm_config_offline: "true", ...settings };
  const running = promisify(exec)(command, { cwd: project, env, timeout: 60_000 });
  return (await running.catch((error) => assert.fail(error.message + error.stdout))).stdout;
}

writeFileSync(join(project, "package.json"), '{"type": "module"}');
await shell(blocks(guide, "sh")[0].replace("path/to/esubd/clients/js", '"$$SOURCE"'));
symlinkSync(join(source, "node_modules/ws"), join(project, "node_modules/ws"));

async function serveWithWorker(t, env) {
  const url = await controller(t, env)("serve");
  const post = (path, body) => fetch(`${url}/queues/shout/${path}`, { method: "POST", body });
  const work = async () => {
    for (;;) {
      const job = await post("take?wait=60");
      await post(`leases/${job.headers.get("esub-lease")}/ack`, (await job.text()).toUpperCase());
    }
  };
  // It ends with the server.
  work().catch(() => {});
  return url;
}

test("the examples print what they promise, and exit", async (t) => {
  const url = await serveWithWorker(t);
  for (const example of [...blocks(guide, "js"), `${blocks(readme, "js")[0]}// prints HELLO`]) {
    writeFileSync(join(project, "example.js"), example.replaceAll("localhost:8090", url));
    assert.equal(await shell("node example.js"), `${example.match(/\/\/ prints (.*)/)[1]}\n`);
  }
});

async function open(t, pages) {
  const browser = await launchBrowser();
  t.after(() => (pages.close(), browser.close()));
  const page = await browser.newPage();
  await page.goto(pages.origin);
  return page;
}

test("the page shows its reply", async (t) => {
  const module = readFileSync(join(project, "node_modules/esubd/esubd.js"));
  const pages = await site({ "/esubd.js": module });
  const url = await serveWithWorker(t, { ESUB_CORS_ORIGINS: pages.origin });
  pages.files["/"] = blocks(guide, "html")[0].replace("localhost:8090", url);
  const page = await open(t, pages);
  assert.equal(await page.textContent("output:not(:empty)"), "HELLO");
});

test("a page with a grant shows a worker's output, also after a reload", async (t) => {
  const pages = await site({});
  const secrets = { ESUB_API_TOKEN: "api", ESUB_GRANT_SECRET: "s".repeat(32) };
  const url = await controller(t, { ...secrets, ESUB_CORS_ORIGINS: pages.origin })("serve");
  const run = (script) => shell(script.replace(/^esubd/gm, '"$$ESUBD"'), { ...secrets, ESUB_SERVER: url });
  const [worker, backEnd] = blocks(browserGuide, "sh");
  const grant = (await run(backEnd)).trim().split("\n").at(-1);
  pages.files["/"] = blocks(browserGuide, "html")[0].replace("http://localhost:8090", url).replace("GRANT", grant);
  const page = await open(t, pages);
  await run(`${worker.replace("--stream", "--stream --count 1")}wait $!`);
  assert.equal(await page.textContent("output:not(:empty)"), "HELLO");
  await page.reload();
  assert.equal(await page.textContent("output:not(:empty)"), "HELLO");
});

test("TypeScript finds the declarations", async () => {
  const program = `
    import { Client, type Psub } from "esubd";
    const client = new Client(["a", "b"], { WebSocket });
    const psub: Psub = await client.psub("k", { shared: true });
    for await (const reply of psub) reply.text() satisfies string;
    await client.work("q", (job) => job.signal.aborted || job.json(), { concurrency: 2 });
    (await client.push("q", { json: [1] }, { at: new Date() })) satisfies string;
    // @ts-expect-error
    await client.call("q", { not: "a body" });`;
  writeFileSync(join(project, "program.ts"), program);
  await shell('"$SOURCE/node_modules/.bin/tsc" --strict --noEmit --module nodenext program.ts');
});
