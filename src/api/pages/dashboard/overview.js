// The parts of the page that have nothing to click: totals, keys, pools, workers and members.

/** Seconds. The server sees a connected worker every 10, however idle it is. */
const GONE_AFTER = 30;

const workerPages = new Pager("workers-pager");

/** @param {Data} data */
function showTotals({ node, jobs, live, keys, members, streams, stream_readers }) {
  /** @param {string} title @param {number | undefined} value @param {string} note */
  const tile = (title, value, note, tone = "") =>
    el(
      "div.card.tile",
      el("h2.muted", title),
      el(value ? `strong${tone}` : "strong", value === undefined ? "–" : whole(value)),
      el("p.muted", value === undefined ? "the store cannot be read" : note),
    );
  const where = members.length > 0 ? "on this node" : "each for one reply";
  show(
    "tiles",
    tile("Waiting subs", node.subs, where),
    tile("Psubs", node.psubs, `in ${plural(keys.pool_count, "pool")}`),
    tile("Streams", streams ?? undefined, `and ${plural(stream_readers, "reader")}`),
    tile("Live calls", live.open, `${compact(live.made)} made, ${compact(live.stored)} stored`),
    tile("Ready jobs", jobs?.ready, `and ${whole(jobs?.delayed ?? 0)} delayed`),
    tile("Leased jobs", jobs?.leased, "in workers' hands"),
    tile("Dead jobs", jobs?.dead, "out of attempts", ".red"),
  );
}

/** @param {Data} data @param {string} filter */
function showKeys({ node, keys: { subs, pools, pool_count } }, filter) {
  /** @param {number} listed @param {number} all */
  const note = (listed, all) => (listed < all ? `${whole(listed)} of ${whole(all)}` : "");
  const unmatched = () => nothing("No key contains ", el("code", filter));
  show("subs-note", note(subs.length, node.subs));
  show("pools-note", note(pools.length, pool_count));

  if (subs.length > 0) show("subs", el("ul.keys.mono", ...subs.map((key) => el("li", key))));
  else if (filter) show("subs", unmatched());
  else show("subs", nothing("No sub is waiting. Try ", el("code", "esubd sub hello")));

  const rows = pools.map(({ key, shared, members }) =>
    el("tr", el("td.name.mono", key), el("td.muted", shared ? "shared" : "exclusive"), numberCell(members)),
  );
  if (rows.length > 0) show("pools", table(["Key", "Kind", "Members"], rows));
  else if (filter) show("pools", unmatched());
  else show("pools", nothing("No psub is connected. Try ", el("code", "esubd psub hello --shared")));
}

/** @param {Data} data */
function showMembers({ node, members }) {
  byId("members-card").hidden = members.length === 0;
  const rows = members.map(({ name, address, version, subs, psubs }) =>
    el(
      "tr",
      el("td.name", name, " ", address === node.address && el("span.badge.blue", "this node")),
      el("td.mono", address),
      el("td", version),
      numberCell(subs),
      numberCell(psubs),
    ),
  );
  show("members", table(["Node", "Address", "Version", "Subs", "Psubs"], rows));
}

async function refreshWorkers() {
  /** @type {{ workers: NamedWorker[], next: string | null }} */
  const { workers, next } = await request(`workers?${pageQuery(workerPages.after)}`);
  const live = workers.filter(({ last_seen }) => since(last_seen) < GONE_AFTER);
  const gone = workers.filter((worker) => !live.includes(worker));
  const rows = [...live, ...gone].map(({ name, queues, last_seen, processed, failed }, at) =>
    el(
      at < live.length ? "tr" : "tr.muted",
      el("td.name", name, " ", at < live.length ? el("span.badge.green", "live") : el("span.badge", "gone")),
      el("td.name.muted", queues.join(", ")),
      numberCell(processed),
      numberCell(failed, "red"),
      el("td.number", ago(last_seen)),
    ),
  );
  workerPages.show(next);
  const isAll = next === null && !workerPages.after;
  show("workers-note", rows.length > 0 && `${live.length} live, ${gone.length} gone${isAll ? "" : " on this page"}`);
  show(
    "workers",
    rows.length > 0
      ? table(["Worker", "Queues", "Processed", "Failed", "Last seen"], rows)
      : nothing("No worker has named itself. Try ", el("code", "esubd work hello -- cat")),
  );
}
