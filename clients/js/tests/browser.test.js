import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { after, test } from "node:test";

import { controller, launchBrowser, site } from "./harness.js";
import { scenarios } from "./scenarios.js";

const pages = await site({ "/": "<!doctype html>" });
for (const name of ["checks.js", "scenarios.js", "job-scenarios.js", "stream-scenarios.js", "worker-scenarios.js"]) {
  pages.files[`/tests/${name}`] = readFileSync(new URL(name, import.meta.url));
}
const browser = await launchBrowser();
after(() => (pages.close(), browser.close()));

const page = await browser.newPage();
let control;
await page.exposeFunction("control", (...args) => control(...args));

for (const name of Object.keys(scenarios)) {
  test(`Chromium: ${name}`, { timeout: 60_000 }, async (t) => {
    control = controller(t, { ESUB_CORS_ORIGINS: pages.origin });
    await page.goto(pages.origin);
    await page.evaluate(`import("/tests/scenarios.js").then((it) => it.run(${JSON.stringify(name)}, control))`);
  });
}

test("Chromium: a page whose origin is not listed is told so", async (t) => {
  const url = await controller(t)("serve");
  await page.goto(pages.origin);
  const call = `import("/esubd.js").then((it) => new it.Client("${url}", { retryFor: 0 }).call("q"))`;
  await assert.rejects(page.evaluate(call), /ESUB_CORS_ORIGINS lacks this page/);
});
