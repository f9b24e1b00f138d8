// Refreshes the page once a second, one refresh at a time, while it is in view.

const REFRESH_MS = 1000;

/** Cuts the present pause short. During a refresh it cancels the next pause. */
let refreshNow = () => {};

/** @param {string} label @param {string} tone @param {string | null} trouble */
function showStatus(label, tone, trouble) {
  show("status", label);
  Object.assign(byId("status"), { className: `badge ${tone}`, hidden: false });
  showTrouble(trouble);
}

async function refresh() {
  const filter = inputById("key-filter").value;
  /** @type {Data} */
  const data = await unlocked("the admin token", () =>
    request(`dashboard/data?${new URLSearchParams({ key: filter })}`),
  );
  serverAhead = data.now - Date.now() / 1000;
  show("about", `${data.node.name} · ${data.node.address} · v${data.node.version}`);
  chart(data);
  const place = placeInAddress();
  await (place ? refreshJob(place) : refreshOverview(data, filter));
  if (data.trouble) showStatus("Not ready", "amber", data.trouble);
  else showStatus("Live", "green", null);
}

/** @param {Data} data @param {string} filter */
async function refreshOverview(data, filter) {
  showTotals(data);
  showKeys(data, filter);
  showMembers(data);
  // Replies go on while the store is down, so its failure spoils only its own tables.
  await Promise.all([
    refreshQueues(data).catch((error) => {
      show("queues", nothing(messageOf(error)));
      byId("jobs-card").hidden = true;
    }),
    refreshWorkers().catch((error) => show("workers", nothing(messageOf(error)))),
  ]);
}

async function keepRefreshing() {
  for (;;) {
    const due = new Promise((resolve) => {
      refreshNow = () => resolve(null);
      if (!document.hidden) setTimeout(resolve, REFRESH_MS);
    });
    try {
      await refresh();
      byId("main").classList.remove("stale");
    } catch (error) {
      byId("main").classList.add("stale");
      showStatus("Offline", "red", `${messageOf(error)}. Trying again.`);
    }
    await due;
  }
}

byId("key-filter").addEventListener("input", () => refreshNow());
document.addEventListener("visibilitychange", () => refreshNow());
window.addEventListener("hashchange", () => {
  switchView();
  refreshNow();
});
switchView();
keepRefreshing();
