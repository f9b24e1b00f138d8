// The schedules of the listed queues. Each queue's take a request, so they are kept for a while.

const SCHEDULES_KEPT_MS = 15_000;
const SCHEDULE_REQUESTS = 10;
const RUNS_SHOWN = 3;

/** @type {Map<string, { schedules: Schedule[], hasMore: boolean, readAt: number }>} By queue. */
let timetables = new Map();

/** @param {string} queue */
async function readSchedules(queue) {
  /** @type {{ schedules: Schedule[], next: string | null }} */
  const { schedules, next } = await request(`${queuePath(queue)}/schedules?${pageQuery(undefined)}`);
  return { schedules, hasMore: next !== null };
}

/** @param {string[]} queues */
async function refreshSchedules(queues) {
  const unread = { schedules: [], hasMore: false, readAt: -Infinity };
  timetables = new Map(queues.map((queue) => [queue, timetables.get(queue) ?? unread]));
  const stale = [...timetables].filter(
    ([, { schedules, readAt }]) =>
      performance.now() - readAt > SCHEDULES_KEPT_MS || schedules.some(({ next: [run] }) => run && since(run) > 0),
  );
  const oldest = stale.sort(([, a], [, b]) => a.readAt - b.readAt || 0).slice(0, SCHEDULE_REQUESTS);
  await Promise.all(
    oldest.map(async ([queue, kept]) => {
      // The table of queues says so if the store fails.
      const read = await readSchedules(queue).catch(() => kept);
      timetables.set(queue, { ...read, readAt: performance.now() });
    }),
  );
  const rows = [...timetables].flatMap(([queue, { schedules }]) => schedules.map((it) => scheduleRow(queue, it)));
  const isCut = [...timetables.values()].some(({ hasMore }) => hasMore);
  byId("schedules-card").hidden = rows.length === 0;
  show("schedules-note", `of the queues above${isCut ? ", the first 50 of each" : ""}`);
  show("schedules", table(["Schedule", "Queue", "When", "Next runs"], rows));
}

/** @param {string} queue @param {Schedule} schedule */
function scheduleRow(queue, { name, cron, zone, next }) {
  return el(
    "tr",
    el("td.name", name),
    el("td.name.muted", queue),
    el("td.name", el("code", cron), " ", el("span.muted", zone)),
    el("td.name", el("div.facts", ...next.slice(0, RUNS_SHOWN).map(moment))),
  );
}
