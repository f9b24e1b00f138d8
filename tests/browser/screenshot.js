// Takes the manual's picture of the dashboard, over half a minute of made-up traffic.
//
//   ESUBD=../../target/debug/esubd node screenshot.js ../../docs/images/dashboard.png

import { setTimeout as sleep } from "node:timers/promises";

import { Server, launchBrowser } from "./support.js";

async function populate(server) {
  await server.bury("emails", '{"to":"ada@shop.example","template":"receipt"}', "550 mailbox unavailable");
  await server.bury("emails", '{"to":"bo@shop.example","template":"welcom"}', "no template named welcom");
  const work = (queue, name, ...command) => server.run(["work", queue, "--name", name, "-c4", "--", ...command]);
  work("thumbnails", "media-1", "sleep", "0.05");
  work("thumbnails", "media-2", "sleep", "0.05");
  work("quotes", "pricing-1", "cat");
  work("emails", "mailer-1", "sleep", "0.6");
  for (const key of ["order-events", "order-events", "order-events", "audit-log"]) server.run(["psub", key, "--shared"]);
  await server.send("POST", "/queues/reports/pause");
  await server.send("PUT", "/queues/emails", '{"rate": {"jobs": 6, "per": 1}}');
  for (let index = 0; index < 12; index++) await server.send("PUT", `/v1/stream/build-${index}`);
  const reports = Array.from({ length: 1240 }, (_, index) => ({ body: "{}", delay: index < 36 ? "1h" : 0 }));
  for (const jobs of [reports.slice(0, 1000), reports.slice(1000)]) {
    await server.send("POST", "/queues/reports/batch/push", JSON.stringify({ jobs }));
  }
  await server.hold(Array.from({ length: 2318 }, (_, index) => `checkout-${(48_000 + index * 7).toString(16)}`));
}

function drive(server, seconds) {
  const end = Date.now() + seconds * 1000;
  const repeat = async (path, perSecond, period) => {
    while (Date.now() < end) {
      const swell = 1 + 0.4 * Math.sin(Date.now() / period);
      await Promise.all([server.send("POST", path, "{}"), sleep(1000 / (perSecond * swell))]);
    }
  };
  return Promise.all([
    repeat("/rep/order-events", 80, 2900),
    repeat("/rep/audit-log", 30, 1700),
    repeat("/queues/thumbnails/jobs", 20, 3700),
    repeat("/queues/emails/jobs", 9, 2300),
    repeat("/call/quotes", 10, 1300),
    repeat("/call/quotes?live=1", 15, 2100),
  ]);
}

const [server, browser] = await Promise.all([Server.start(), launchBrowser()]);
try {
  await populate(server);
  const page = await browser.newPage({ viewport: { width: 1280, height: 892 } });
  const traffic = drive(server, 38);
  await sleep(2000);
  await page.goto(`${server.url}/dashboard`);
  await sleep(31_000);
  await page.screenshot({ path: process.argv[2] });
  await traffic;
} finally {
  await Promise.all([server.stop(), browser.close()]);
}
