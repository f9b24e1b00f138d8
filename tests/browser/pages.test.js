// The dashboard and the API page, in a real browser against the real server.

import assert from "node:assert/strict";
import { execFile } from "node:child_process";
import { readFile } from "node:fs/promises";
import { after, before, test } from "node:test";
import { setTimeout as sleep } from "node:timers/promises";
import { promisify } from "node:util";

import { Server, launchBrowser } from "./support.js";

const MARKUP = '<img src=x onerror="document.title=1"><b>&amp;';

let browser;
before(async () => (browser = await launchBrowser()));
after(() => browser.close());

/** Runs `check`, and fails if the page threw, broke its policy or asked another origin for anything. */
function pageTest(name, settings, check) {
  test(name, { timeout: 300_000 }, async () => {
    const [server, page] = await Promise.all([Server.start(settings), browser.newPage()]);
    const faults = [];
    page.setDefaultTimeout(60_000);
    page.on("pageerror", (error) => faults.push(error.stack));
    page.on("console", (line) => /Content.Security|Trusted/.test(line.text()) && faults.push(line.text()));
    page.on("request", (sent) => sent.url().startsWith(server.url) || faults.push(sent.url()));
    const sees = (selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
    try {
      await check({ server, page, sees, open: (path) => page.goto(server.url + path) });
      assert.deepEqual(faults, []);
    } finally {
      await page.close();
      await server.stop();
    }
  });
}

pageTest("an idle server says how to begin, and an absent one that it is offline", {}, async (it) => {
  await it.open("/dashboard");
  await it.sees("#status", "Live");
  await it.sees("#queues", "esubd push");
  await it.sees("#subs", "esubd sub");
  await it.sees("#workers", "esubd work");
  assert.equal(await it.page.locator("#members-card").isVisible(), false);

  await it.server.stop();
  await it.sees("#trouble", "Cannot reach the server");
  const again = await Server.start({ ESUB_PORT: new URL(it.server.url).port });
  await it.sees("#status", "Live").finally(() => again.stop());
});

pageTest("keys, names, bodies and reasons are shown as text", {}, async ({ server, page, sees, open }) => {
  await server.bury(MARKUP, `body ${MARKUP}`, `reason ${MARKUP}`);
  await server.bury(MARKUP, Buffer.from([0xff, 0xfe]), "not text");
  await server.hold([MARKUP]);
  server.run(["psub", MARKUP, "--shared"]);
  server.run(["work", "other", "--name", MARKUP, "--", "true"]);
  await open("/dashboard");
  for (const part of ["#queues", "#subs", "#pools", "#workers", "#jobs-note"]) await sees(part, MARKUP);
  for (const text of [`body ${MARKUP}`, `reason ${MARKUP}`, "binary, 2 bytes"]) await sees("#jobs", text);
  await page.getByRole("button", { name: "Redrive" }).first().click();
  await sees("#confirm-title", `Redrive ${MARKUP}?`);
  assert.equal(await page.locator("img").count(), 0);

  await page.setViewportSize({ width: 360, height: 700 });
  assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360);
});

pageTest("pause, redrive and purge happen only once confirmed", {}, async ({ server, page, sees, open }) => {
  await server.bury("a/b ?", "job", "broken");
  const queue = async () => (await server.send("GET", "/queues/a%2Fb%20%3F")).json;
  const act = async (action, answer) => {
    await page.locator("#queues").getByRole("button", { name: action }).click();
    await page.locator("#confirm").getByRole("button", { name: answer }).click();
    await page.locator("#confirm").waitFor({ state: "hidden" });
    const { paused, ready, dead } = await queue();
    return { paused, ready, dead };
  };
  await open("/dashboard");
  assert.deepEqual(await act("Purge", "Cancel"), { paused: false, ready: 0, dead: 1 });
  assert.deepEqual(await act("Pause", "Pause"), { paused: true, ready: 0, dead: 1 });
  assert.deepEqual(await act("Redrive", "Redrive"), { paused: true, ready: 1, dead: 0 });
  await page.getByTitle("Show the ready jobs").click();
  await sees("#jobs-title", "Ready jobs");
  assert.deepEqual(await act("Resume", "Resume"), { paused: false, ready: 1, dead: 0 });
  assert.deepEqual(await act("Purge", "Purge"), { paused: false, ready: 0, dead: 0 });

  await page.route("**/queues?*", (route) => route.fulfill({ status: 503, json: { detail: "Store down" } }));
  await sees("#queues", "Store down");
  assert.equal(await page.locator("#jobs-card").isVisible(), false);
  await page.unrouteAll();

  await page.locator("#queues").getByRole("button", { name: "Pause" }).click();
  await server.stop();
  await page.locator("#confirm-yes").click();
  await sees("#confirm-error", "Cannot reach the server");
});

pageTest("a purge can spare all but the dead jobs", {}, async ({ server, page, sees, open }) => {
  await open("/dashboard");
  for (const [choice, ready] of [[undefined, 1], ["Every job", 0]]) {
    await server.bury("q", "job", "broken");
    await server.send("POST", "/queues/q/jobs");
    await sees("#queues button.red", "1");
    await page.locator("#queues").getByRole("button", { name: "Purge" }).click();
    if (choice) await page.getByLabel(choice).check();
    await page.locator("#confirm-yes").click();
    await page.locator("#queues button.red").waitFor({ state: "detached" });
    assert.equal((await server.send("GET", "/queues/q")).json.ready, ready);
  }
});

const TRACE = `Traceback:\n${"  at somewhere\n".repeat(100)}KeyError: ${MARKUP}`;

pageTest("a job has a view with a link, where it is retried and cancelled", {}, async ({ server, page, sees, open }) => {
  const jobs = [{ body: `body ${MARKUP}`, label: `label ${MARKUP}`, attributes: { [MARKUP]: `value ${MARKUP}` } }];
  const [{ id }] = (await server.send("POST", "/queues/a%26b%23/batch/push", JSON.stringify({ jobs }))).json.jobs;
  const { headers } = await server.send("POST", "/queues/a%26b%23/take?worker=w-1");
  await open(`/dashboard#queue=a%26b%23&job=${id}`);
  await sees("#job", /StateleasedAttempts1 of 10Workerw-1Pushed.*Lease endsin \d+ s/);
  assert.equal(await page.getByRole("button", { name: "Retry" }).isEnabled(), false);
  await server.send("POST", `/queues/a%26b%23/leases/${headers.get("esub-lease")}/nack?final=1`, TRACE);

  await page.getByRole("link", { name: "Overview" }).click();
  await sees("#jobs td.red", /^KeyError/);
  await page.locator("#jobs").getByRole("link", { name: id }).click();
  await page.reload();
  await sees("#job", /Statedead.*Last failed/);
  for (const part of ["body", "label", "value"]) await sees("#job", `${part} ${MARKUP}`);
  assert.deepEqual([await page.locator("#job pre.red").textContent(), await page.locator("img").count()], [TRACE, 0]);

  const act = async (action, answer) => {
    await page.locator("#job-actions").getByRole("button", { name: action }).click();
    await page.locator("#confirm").getByRole("button", { name: answer }).click();
    await page.locator("#confirm").waitFor({ state: "hidden" });
    const { json } = await server.send("GET", `/queues/a%26b%23/jobs/${id}`);
    return json.state ?? json.code;
  };
  assert.equal(await act("Cancel", "Keep it"), "dead");
  assert.equal(await act("Retry", "Retry"), "ready");
  await sees("#job", "ready next in line");
  assert.equal(await act("Cancel", "Cancel the job"), "unknown_job");
  await sees("#job", "not in the queue");

  await open("/dashboard#queue=a%26b%23&job=..");
  await sees("#job", "cannot address");
  assert.equal(await page.locator("#job-actions button").count(), 0);
});

pageTest("a large or binary body is cut, and downloaded whole", {}, async ({ server, page, sees, open }) => {
  const bodies = [[Buffer.from(`x${"é".repeat(300_000)}`), "the first 65,536 shown"], [Buffer.from([255, 0]), "in hex"]];
  for (const [body, note] of bodies) {
    await open(`/dashboard#queue=q&job=${(await server.send("POST", "/queues/q/jobs", body)).json.id}`);
    await sees("#job header", note);
    const [saved] = await Promise.all([page.waitForEvent("download"), page.getByText("Download").click()]);
    assert.ok(body.equals(await readFile(await saved.path())));
  }
});

pageTest("an id finds its job or its call, in whichever queue", {}, async ({ server, page, sees, open }) => {
  await server.send("POST", `/queues/${Array.from({ length: 100 }, (_, index) => `a${index}`)}/take`);
  const { id } = (await server.send("POST", "/queues/z/jobs", "plain")).json;
  await server.send("POST", "/call/guarded?wait=0&id=order%2F7&token=t", "question");
  for (const queue of ["x", "y"]) await server.send("POST", `/call/${queue}?wait=0&id=twice`);
  const find = async (text) => {
    await page.locator("#find-id").fill(text);
    await page.keyboard.press("Enter");
  };
  const answer = async (queue) => {
    const { headers } = await server.send("POST", `/queues/${queue}/take`);
    await server.send("POST", `/queues/${queue}/leases/${headers.get("esub-lease")}/ack`, "the answer");
  };
  await open("/dashboard");
  await find(` ${id} `);
  await sees("#job-view", /in z.*plain/s);
  await find("order/7");
  await sees("#job-view", /in guarded.*Callorder\/7.*question/s);
  await answer("guarded");
  await sees("#job", "Only its caller's token");
  await answer("y");
  await find("twice");
  await page.getByRole("link", { name: "Call twice in y" }).click();
  await sees("#job", /was answered.*the answer/);
  await find(MARKUP);
  await sees("#found", `No job or call has the id ${MARKUP}`);
});

pageTest("an idle worker stays live, and one that has left is gone", {}, async ({ server, page, sees, open }) => {
  const seen = async () => Object.fromEntries((await server.send("GET", "/workers")).json.workers.map((it) => [it.name, it.last_seen]));
  await server.send("POST", "/queues/q/take?worker=left");
  server.run(["work", "q", "--name", "socket", "--", "true"]);
  server.send("POST", "/queues/q/take?worker=poll&wait=600").catch(() => {});
  await open("/dashboard");
  await sees("#workers-note", "3 live, 0 gone");
  const first = await seen();
  let last;
  do last = await sleep(200).then(seen);
  while (last.socket < first.socket + 5 || last.poll < first.poll + 5);
  assert.equal(last.left, first.left);
  // The server's clock counts, not the browser's.
  await page.route("**/dashboard/data*", async (route) => {
    const json = { ...(await (await route.fetch()).json()), now: first.left + 31 };
    await route.fulfill({ json }).catch(() => {});
  });
  await sees("#workers", /poll live.*socket live.*left gone/);
  await page.unrouteAll({ behavior: "wait" });
});

pageTest("a queue shows its limits, what holds it back, and its schedules", {}, async ({ server, sees, open }) => {
  await server.send("PUT", "/queues/q", '{"concurrency":1,"group_concurrency":2,"rate":{"jobs":10,"per":60}}');
  for (const body of "ab") await server.send("POST", "/queues/q/jobs", body);
  await server.send("POST", "/queues/q/take?lease=600");
  const schedule = { cron: "0 3 29 2 *", zone: "Europe/Berlin", job: { body: "" } };
  await server.send("PUT", `/queues/q/schedules/${encodeURIComponent(MARKUP)}`, JSON.stringify(schedule));
  await open("/dashboard");
  await sees("#queues", "held back by concurrency1 at a time · 10 per 60 s · 2 of a group");
  await sees("#schedules", `${MARKUP}q0 3 29 2 * Europe/Berlin`);
  await sees("#schedules", /(in \d+ \w+Feb 2[89], 20.*){3}/);
});

pageTest("live calls and streams are counted", {}, async ({ server, sees, open }) => {
  await server.send("POST", "/call/nobody?live=1&wait=0.2");
  await server.send("PUT", "/v1/stream/s");
  await open("/dashboard");
  await sees(".tile", "Streams1and 0 readers");
  await sees(".tile", "Live calls01 made, 1 stored");
});

pageTest("at 390 px nothing is off to the side", {}, async ({ server, page, sees, open }) => {
  const long = "long".repeat(40);
  await server.bury(long, long, `${long}\n${TRACE}`);
  await server.send("POST", `/queues/${long}/take?worker=${long}`);
  await server.send("PUT", `/queues/${long}/schedules/${long}`, '{"cron":"0 3 1 1 *","job":{"body":""}}');
  const beyond = () =>
    [...document.querySelectorAll("body *")].filter((it) => it.getBoundingClientRect().right > 390).map((it) => it.tagName);
  await page.setViewportSize({ width: 390, height: 844 });
  await open("/dashboard");
  for (const part of ["#jobs", "#schedules", "#workers"]) await sees(part, long);
  await page.getByRole("button", { name: "Purge" }).click();
  assert.deepEqual(await page.evaluate(beyond), []);
  await page.keyboard.press("Escape");
  await page.locator("#jobs a").click();
  await sees("#job", "Last failure");
  assert.deepEqual(await page.evaluate(beyond), []);
});

const TOKENS = { ESUB_API_TOKEN: "for-api", ESUB_ADMIN_TOKEN: "for-ädmin" };
pageTest("the dashboard needs the admin token, the API page either", TOKENS, async ({ page, sees, open }) => {
  const enter = async (token) => {
    await page.locator("#token").fill(token);
    await page.keyboard.press("Enter");
  };
  assert.equal((await open("/docs")).status(), 401);
  await enter("wrong");
  await sees("#unlock", "That is not the API token");
  await enter("for-api");
  await sees("summary", "/sub/{key}");

  await page.getByRole("link", { name: "Dashboard" }).click();
  await sees("#unlock", "That is not the admin token");
  await enter("for-ädmin");
  await sees("#queues", "no queues yet");
  await page.reload();
  await sees("#status", "Live");
  assert.doesNotMatch(await page.content(), /for-ädmin/);
  await page.getByRole("button", { name: "Forget token" }).click();
  await sees("#unlock", "Enter the admin token");
});

pageTest("the charts turn totals into rates and percentiles", {}, async ({ server, page, sees, open }) => {
  // Each answer adds 90 writes in the bucket from 1 to 2.5 ms, and 10 in the one from 25 to 100.
  let answers = 0;
  await page.route("**/dashboard/data*", async (route) => {
    const json = await (await route.fetch()).json();
    answers += 1;
    json.traffic.writes[json.traffic.bounds.indexOf(0.0025)] = 90 * answers;
    json.traffic.writes[json.traffic.bounds.indexOf(0.1)] = 10 * answers;
    json.members = [json.node, { ...json.node, name: "other", address: "127.0.0.1:1" }];
    await server.send("POST", "/queues/q/jobs");
    await route.fulfill({ json }).catch(() => {});
  });
  await open("/dashboard");
  await sees(".chart", /median1\.8 ms99th percentile9[23] ms/);
  await sees(".chart", /pushed(0\.\d|1(\.\d)?)acked0failed0/);
  await sees("#members", /this node.*other/);
  await page.unrouteAll({ behavior: "wait" });
});

pageTest("queues come in pages, and a prefix finds one on any page", {}, async ({ server, page, sees, open }) => {
  const names = Array.from({ length: 70 }, (_, index) => `q${100 + index}`);
  await server.send("POST", `/queues/${names},é/take`);
  await open("/dashboard");
  await sees("#queues-note", "50 of 71");
  await page.getByRole("button", { name: "Next" }).click();
  await sees("#queues", "q150");
  for (const [prefix, count] of [["q16", 10], ["q100", 1], ["é", 1], ["", 50]]) {
    await page.locator("#queue-filter").fill(prefix);
    await sees("#queues tbody tr:first-child", new RegExp(`^${prefix || "q100"}`));
    await sees("#queues-note", new RegExp(`^${count} of 71`));
  }
});

pageTest("100,000 keys make a small page, and a filter finds one", {}, async ({ server, page, sees, open }) => {
  await server.hold(Array.from({ length: 100_000 }, (_, index) => `key-${index}`));
  await open("/dashboard");
  await sees("#subs-note", "100 of 100,000");
  assert.ok((await page.locator("*").count()) < 1000);
  await page.locator("#key-filter").fill("y-98765");
  await sees("#subs", /^key-98765$/);
});

pageTest("the API page has every operation, and saves the document", {}, async ({ server, page, sees, open }) => {
  const { json } = await server.send("GET", "/openapi.json");
  await open("/docs#call");
  await sees("details[open]", /POST \/call\/\{q\}.*Example.*priority.*504/s);
  const operations = Object.values(json.paths).flatMap(Object.keys);
  assert.equal(await page.locator("details").count(), operations.length);
  await page.locator("#filter").fill("post redrive");
  assert.equal(await page.locator("details:visible").count(), 1);
  const [saved] = await Promise.all([page.waitForEvent("download"), page.locator("#save").click()]);
  assert.deepEqual(JSON.parse(await readFile(await saved.path())), json);
});

for (const [name, settings] of [["an open server", {}], ["one with tokens", { ...TOKENS, ESUB_ADMIN_TOKEN: "for-admin" }]]) {
  pageTest(`a copied example runs against ${name}`, settings, async ({ page, sees, open }) => {
    await page.context().grantPermissions(["clipboard-read", "clipboard-write"]);
    await open("/docs#job");
    if (settings.ESUB_API_TOKEN) {
      await page.locator("#token").fill(settings.ESUB_API_TOKEN);
      await page.keyboard.press("Enter");
    }
    await sees("details[open] .example", '"state":"delayed"');
    await page.locator("details[open]").getByRole("button", { name: "Copy" }).click();
    await sees("details[open] button", "Copied");
    const script = await page.evaluate(() => navigator.clipboard.readText());
    assert.doesNotMatch(script, /#|localhost|for-api/);
    const { stdout } = await promisify(execFile)("bash", ["-ec", script], { env: { PATH: process.env.PATH, ...settings } });
    assert.match(stdout, /^\{"id".*"state":"delayed"\}\{"id".*"state":"ready","ahead":0\}$/);
  });
}
