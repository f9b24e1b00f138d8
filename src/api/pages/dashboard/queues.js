// Queues, the jobs in one of them, and the operator's actions.

const PREVIEW_BYTES = 400;
/** @type {JobState[]} */
const STATES = ["ready", "delayed", "leased", "dead"];

/** @type {Record<string, { label: string, effect: (queue: Queue) => Child }>} */
const ACTIONS = {
  pause: { label: "Pause", effect: () => "It will accept jobs and acks, and hand out nothing." },
  resume: { label: "Resume", effect: () => "It will hand out jobs again." },
  redrive: {
    label: "Redrive",
    effect: ({ dead }) => `${plural(dead, "dead job")} will be ready again, with no attempts used.`,
  },
  purge: { label: "Purge", effect: purgeChoice },
};

const queuePages = new Pager("queues-pager");
const jobPages = new Pager("jobs-pager");
/** @type {Queue[]} */
let listedQueues = [];
/** @type {{ queue: string, state: JobState } | undefined} Whose jobs are shown. */
let chosen;

/** @param {Queue} queue */
function sizeOf(queue) {
  return STATES.reduce((sum, state) => sum + queue[state], 0);
}

/** @param {string} name */
function segment(name) {
  // A browser would resolve these, even percent-encoded, and so address something else.
  if (name === "." || name === "..") throw new Error(`A browser cannot address the name ${name}`);
  return encodeURIComponent(name);
}

/** @param {string} name */
function queuePath(name) {
  return `queues/${segment(name)}`;
}

/**
 * A cursor that comes just before the names with this prefix, since the list is sorted by name.
 * @param {string} prefix
 */
function justBefore(prefix) {
  const letters = [...prefix];
  const last = letters.pop()?.codePointAt(0);
  return last ? letters.join("") + String.fromCodePoint(last - 1, 0x10ffff) : undefined;
}

/** @param {Data} data */
async function refreshQueues({ jobs }) {
  const prefix = inputById("queue-filter").value;
  /** @type {{ queues: Queue[], next: string | null }} */
  const page = await request(`queues?${pageQuery(queuePages.after ?? justBefore(prefix))}`);
  listedQueues = page.queues.filter(({ name }) => name.startsWith(prefix));
  queuePages.show(listedQueues.length < page.queues.length ? null : page.next);
  const troubled = listedQueues.find(({ dead }) => dead > 0);
  chosen ??= troubled && { queue: troubled.name, state: "dead" };

  const [listed, all] = [listedQueues.length, jobs?.queues ?? 0];
  show("queues-note", listed < all && `${whole(listed)} of ${whole(all)}`);
  const titles = ["Queue", "Ready", "Delayed", "Leased", "Dead", "Oldest", "In/s", "Done/s", "Takers", ""];
  if (listed > 0) show("queues", table(titles, listedQueues.map(queueRow)));
  else if (prefix) show("queues", nothing("No queue's name starts with ", el("code", prefix)));
  else show("queues", nothing("There are no queues yet. Try ", el("code", "esubd push hello world")));
  await Promise.all([refreshJobs(), refreshSchedules(listedQueues.map(({ name }) => name))]);
}

/** @param {Queue} queue */
function queueRow(queue) {
  const counts = STATES.map((state) => {
    if (queue[state] === 0) return numberCell(0);
    const button = el(state === "dead" ? "button.count.red" : "button.count", whole(queue[state]));
    return el("td.number", attributed(button, { value: state, title: `Show the ${state} jobs` }));
  });
  /** @param {string} action */
  const button = (action, isOff = false) =>
    attributed(el("button", ACTIONS[action]?.label), { value: action, ...(isOff && { disabled: "" }) });
  const actions = [
    button(queue.paused ? "resume" : "pause"),
    button("redrive", queue.dead === 0),
    button("purge"),
  ];
  const hindrance = queue.paused ? "paused" : queue.held_back && `held back by ${queue.held_back}`;
  const row = el(
    queue.name === chosen?.queue ? "tr.chosen" : "tr",
    el("td.name", el("b", queue.name), " ", hindrance && el("span.badge.amber", hindrance), limitsOf(queue)),
    ...counts,
    queue.ready > 0 ? el("td.number", age(queue.oldest_age)) : el("td.number.muted", "–"),
    numberCell(queue.rates.pushed),
    numberCell(queue.rates.acked),
    numberCell(queue.waiting),
    el("td", el("div.actions", ...actions)),
  );
  return attributed(row, { "data-queue": queue.name });
}

/** @param {Queue} queue Only those that differ from the defaults. */
function limitsOf({ settings: { concurrency, rate, group_concurrency, max_jobs } }) {
  const limits = [
    concurrency > 0 && `${whole(concurrency)} at a time`,
    rate && `${whole(rate.jobs)} per ${whole(rate.per)} s`,
    group_concurrency !== 1 && `${group_concurrency > 0 ? whole(group_concurrency) : "any number"} of a group`,
    max_jobs > 0 && `room for ${whole(max_jobs)}`,
  ].filter(Boolean);
  return limits.length > 0 && el("small.muted", limits.join(" · "));
}

async function refreshJobs() {
  byId("jobs-card").hidden = !chosen;
  if (!chosen) return;
  const { queue, state } = chosen;
  const query = `state=${state}&preview=${PREVIEW_BYTES}&${pageQuery(jobPages.after)}`;
  let content;
  try {
    /** @type {{ jobs: Job[], next: string | null }} */
    const { jobs, next } = await request(`${queuePath(queue)}/jobs?${query}`);
    jobPages.show(next);
    const titles = ["Id", "Pushed", "Attempts", "Last failure", "Body"];
    content = jobs.length > 0 ? table(titles, jobs.map(jobRow)) : nothing(`No job is ${state}.`);
  } catch (error) {
    content = nothing(messageOf(error));
  }
  show("jobs-title", `${state.charAt(0).toUpperCase()}${state.slice(1)} jobs`);
  show("jobs-note", `in ${queue}`);
  show("jobs", content);
}

/** @param {string} reason A stack, whose lines are indented, and then the error. */
function gist(reason) {
  const lines = reason.trimEnd().split("\n");
  return lines.slice(lines.findLastIndex((line) => line.startsWith("  ")) + 1).join("\n") || reason;
}

/** @param {Job} job */
function jobRow({ id, queue, call_id, created, attempts, reason, body, size }) {
  const isPartial = body === undefined || size > PREVIEW_BYTES;
  const rest = `${body === undefined ? "binary," : "…"} ${plural(size, "byte")}`;
  return el(
    "tr",
    el("td.mono", jobLink({ queue, job: id, call: call_id }, id)),
    el("td.number", ago(created)),
    numberCell(attempts),
    el("td.text.mono.red", el("div", reason && gist(reason))),
    el("td.text.mono", el("div", body, isPartial && el("span.muted", rest))),
  );
}

/** @param {Queue} queue Its dead jobs, if it has any, are the first choice. */
function purgeChoice(queue) {
  /** @param {string} value @param {string} text @param {boolean} checked */
  const choice = (value, text, checked) =>
    el("label", Object.assign(el("input"), { type: "radio", name: "state", value, checked }), text);
  return el(
    "div",
    choice("dead", `Only the dead jobs, ${whole(queue.dead)} at present`, queue.dead > 0),
    choice("", `Every job, ${whole(sizeOf(queue))} at present`, queue.dead === 0),
    el("p", "They will be deleted. This cannot be undone."),
  );
}

/** @param {string} action @param {Queue} queue */
function confirmAction(action, queue) {
  const { label = "", effect } = ACTIONS[action] ?? {};
  const act = () => {
    const state = byId("confirm").querySelector("input:checked")?.getAttribute("value");
    return request(`${queuePath(queue.name)}/${action}${state ? `?state=${state}` : ""}`, "POST");
  };
  const text = [effect?.(queue)];
  confirmThen({ title: `${label} ${queue.name}?`, text, yes: label, isFinal: action === "purge", act });
}

byId("queues").addEventListener("click", ({ target }) => {
  if (!(target instanceof HTMLButtonElement)) return;
  const queue = listedQueues.find(({ name }) => name === target.closest("tr")?.dataset.queue);
  const state = STATES.find((state) => state === target.value);
  if (!queue) return;
  if (!state) return confirmAction(target.value, queue);
  chosen = { queue: queue.name, state };
  jobPages.rewind();
  byId("jobs-card").hidden = false;
  byId("jobs-card").scrollIntoView({ block: "nearest" });
  refreshNow();
});
byId("queue-filter").addEventListener("input", () => {
  queuePages.rewind();
  refreshNow();
});
