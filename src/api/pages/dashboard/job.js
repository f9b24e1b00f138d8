// The view of one job, which the address names after its `#`.

/** More of a body than this is slow to lay out. */
const SHOWN_BYTES = 64 * 1024;
/** Each refresh brings the whole body, so a large one comes less often. */
const BYTES_PER_SECOND = 256 * 1024;
const MOST_AHEAD = 1000;
/** @type {Record<JobState, string>} */
const TONES = { ready: "blue", delayed: "amber", leased: "green", dead: "red" };

/** @typedef {{ queue: string, job: string, call?: string }} Place */

/** @type {{ hash: string, job?: WholeJob, staleAt: number }} */
let viewed = { hash: "", staleAt: 0 };

/** @param {Place} place */
function jobHash({ queue, job, call }) {
  return `#${new URLSearchParams({ queue, job, ...(call && { call }) })}`;
}

/** @param {Place} place @param {string} text */
function jobLink(place, text) {
  return attributed(el("a", text), { href: jobHash(place) });
}

/** @returns {Place | undefined} */
function placeInAddress() {
  const { queue, job, call } = Object.fromEntries(new URLSearchParams(location.hash.slice(1)));
  return queue && job ? { queue, job, call } : undefined;
}

/** Puts up the view that the address names, with nothing left of another job. */
function switchView() {
  const place = placeInAddress();
  viewed = { hash: location.hash, staleAt: 0 };
  byId("overview").hidden = Boolean(place);
  byId("job-view").hidden = !place;
  document.title = `${place ? `Job ${place.job}` : "Dashboard"} · esubd`;
  show("job-title", place && `Job ${place.job}`);
  show("job-note", place && `in ${place.queue}`);
  show("job-actions");
  show("job", nothing("Loading…"));
  window.scrollTo(0, 0);
}

/** @param {Place} place */
async function refreshJob(place) {
  const view = viewed;
  if (performance.now() < view.staleAt) return;
  let content;
  try {
    /** @type {WholeJob} */
    const job = await request(`${queuePath(place.queue)}/jobs/${segment(place.job)}`);
    view.job = job;
    view.staleAt = performance.now() + Math.min(Math.floor(job.size / BYTES_PER_SECOND), 30) * 1000;
    content = jobParts(job);
  } catch (error) {
    const isGone = error instanceof Refusal && error.code === "unknown_job";
    const call = place.call ?? view.job?.call_id;
    content = isGone ? await goneParts(place.queue, call) : [nothing(messageOf(error))];
    view.job = undefined;
    if (isGone) view.staleAt = Infinity;
  }
  if (view !== viewed) return;
  const state = view.job?.state;
  const canRetry = state === "dead" || state === "delayed";
  const retry = attributed(el("button", "Retry"), { value: "retry", ...(!canRetry && { disabled: "" }) });
  show("job-actions", state && retry, state && attributed(el("button", "Cancel"), { value: "cancel" }));
  show("job", ...content);
}

/** @param {WholeJob} job */
function jobParts(job) {
  const { state, ahead, attempts, max_attempts, reason } = job;
  const place = ahead === 0 ? "next in line" : `${whole(ahead ?? 0)}${ahead === MOST_AHEAD ? " or more" : ""} ahead of it`;
  const facts = factList([
    ["State", el("span", el(`span.badge.${TONES[state]}`, state), ahead !== undefined && ` ${place}${job.group ? " in its group" : ""}`)],
    ["Attempts", max_attempts > 0 ? `${whole(attempts)} of ${whole(max_attempts)}` : whole(attempts)],
    ["Worker", job.worker],
    ["Pushed", moment(job.created)],
    [state === "leased" ? "Lease ends" : "Due", moment(job.due)],
    ["Last failed", moment(job.failed)],
    ["Expires", moment(job.expires)],
    ["Timeout", job.timeout !== undefined && latency(job.timeout)],
    ["Priority", `${job.priority}`],
    ["Label", job.label],
    ["Group", job.group],
    ["Unique key", job.unique],
    ["Call", job.call_id],
    ["Trace", job.traceparent],
  ]);
  const attributes = Object.entries(job.attributes).map(([name, value]) => /** @type {const} */ ([name, el("code", value)]));
  return [
    el("section", facts),
    attributes.length > 0 && el("section", el("h3", "Attributes"), factList(attributes)),
    reason && el("section", el("h3", "Last failure"), el("pre.mono.red", reason)),
    bodyPart("Body", bodyOf(job), job.content_type, attributed(el("button", "Download"), { value: "download" })),
  ];
}

/** @param {(readonly [string, Child])[]} facts Those with no value are left out. */
function factList(facts) {
  return el("dl.facts", ...facts.map(([name, value]) => value && el("div", el("dt", name), el("dd", value))));
}

/** @param {Job} job */
function bodyOf({ body, body_base64 = "" }) {
  if (body !== undefined) return new TextEncoder().encode(body);
  const binary = atob(body_base64);
  return new Uint8Array(binary.length).map((_, at) => binary.charCodeAt(at));
}

/** @param {string} title @param {Uint8Array} bytes @param {string | null} [type] @param {Child} [button] */
function bodyPart(title, bytes, type, button) {
  const notes = [type, plural(bytes.length, "byte")];
  let [shown, text] = [bytes.subarray(0, SHOWN_BYTES), ""];
  try {
    text = new TextDecoder("utf-8", { fatal: true }).decode(shown, { stream: shown.length < bytes.length });
  } catch {
    shown = bytes.subarray(0, 1024);
    text = Array.from(shown, (byte) => byte.toString(16).padStart(2, "0")).join(" ");
    notes.push("in hex");
  }
  if (shown.length < bytes.length) notes.push(`the first ${whole(shown.length)} shown`);
  const heading = el("header", el("h3", title), el("span.muted", notes.filter(Boolean).join(", ")), text && button);
  return el("section", heading, text && el("pre.mono", text));
}

/** @param {string} queue @param {string} [call] */
async function goneParts(queue, call) {
  const gone = nothing("This job is not in the queue. It may have been finished, cancelled or purged, or have expired.");
  if (!call) return [gone];
  try {
    const response = await respond(`call/${segment(queue)}/${segment(call)}`);
    if (response.status !== 200) return [gone];
    const reply = new Uint8Array(await response.arrayBuffer());
    const answered = nothing("Its call ", el("code", call), " was answered.");
    return [answered, bodyPart("Reply", reply, response.headers.get("content-type"))];
  } catch (error) {
    const isGuarded = error instanceof Refusal && error.code === "invalid_token";
    const outcome = isGuarded ? "Only its caller's token shows how it ended." : messageOf(error);
    return [gone, el("section", el("h3", `Call ${call}`), el("pre.mono", outcome))];
  }
}

byId("job-view").addEventListener("click", ({ target }) => {
  const [view, job] = [viewed, viewed.job];
  if (!(target instanceof HTMLButtonElement && job)) return;
  /** @param {string} method */
  const send = (method, action = "") =>
    request(`${queuePath(job.queue)}/jobs/${segment(job.id)}${action}`, method).finally(() => (view.staleAt = 0));
  if (target.value === "retry") {
    const text = [job.state === "dead" ? "It will be ready again, with no attempts used." : "It will be ready now."];
    confirmThen({ title: `Retry job ${job.id}?`, text, yes: "Retry", act: () => send("POST", "/retry") });
  } else if (target.value === "cancel") {
    const text = ["It will be deleted, and any worker or caller told. This cannot be undone."];
    const answers = { yes: "Cancel the job", no: "Keep it" };
    confirmThen({ title: `Cancel job ${job.id}?`, text, ...answers, isFinal: true, act: () => send("DELETE") });
  } else {
    const href = URL.createObjectURL(new Blob([bodyOf(job)], { type: "application/octet-stream" }));
    attributed(el("a"), { href, download: `job-${job.id}` }).click();
    setTimeout(() => URL.revokeObjectURL(href), 60_000);
  }
});
