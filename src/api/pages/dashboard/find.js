// Finding a job by its id, or by its call's.

/** Searches so far. One that is no longer the last shows nothing. */
let searches = 0;

/** @param {Child[]} words */
function showFound(...words) {
  show("found", ...words);
  byId("found").hidden = words.length === 0;
}

/** @param {string} id */
async function findJob(id) {
  const search = ++searches;
  if (!id) return showFound();
  showFound("Searching…");
  const places = [];
  try {
    for (let after = /** @type {string | null} */ (""); after !== null; ) {
      /** @type {{ found: Finding[], next: string | null }} */
      const { found, next } = await request(`dashboard/find?${new URLSearchParams({ id, after })}`);
      if (search !== searches) return;
      places.push(...found.map(({ queue, job, is_call }) => ({ queue, job, call: is_call ? id : "" })));
      after = next;
    }
  } catch (error) {
    return search === searches && showFound(el("span.red", messageOf(error)));
  }
  const [first, second] = places;
  if (!first) {
    showFound("No job or call has the id ", el("code", id), ". A finished job is not kept.");
  } else if (second) {
    const links = places.map((it) => jobLink(it, `${it.call ? "Call" : "Job"} ${id} in ${it.queue}`));
    showFound(el("ul", ...links.map((link) => el("li", link))));
  } else {
    showFound();
    location.hash = jobHash(first);
  }
}

byId("find").addEventListener("submit", (event) => {
  event.preventDefault();
  findJob(inputById("find-id").value.trim());
});
window.addEventListener("hashchange", () => findJob(""));
