// Putting fresh figures on the page, and the tables and pagers that hold them.

/**
 * Gives `parent` these children by changing only what differs, so that a refresh leaves focus,
 * selected text and scroll positions alone.
 * @param {Node} parent
 * @param {Node[]} wanted
 */
function morph(parent, wanted) {
  const present = [...parent.childNodes];
  for (const extra of present.slice(wanted.length)) extra.remove();
  wanted.forEach((next, index) => {
    const old = present[index];
    if (!old) {
      parent.appendChild(next);
    } else if (old.nodeName !== next.nodeName) {
      old.replaceWith(next);
    } else if (old instanceof Element && next instanceof Element) {
      for (const name of old.getAttributeNames()) {
        if (!next.hasAttribute(name)) old.removeAttribute(name);
      }
      for (const { name, value } of next.attributes) {
        if (old.getAttribute(name) !== value) old.setAttribute(name, value);
      }
      morph(old, [...next.childNodes]);
    } else if (old.nodeValue !== next.nodeValue) {
      old.nodeValue = next.nodeValue;
    }
  });
}

/** @param {string} id @param {Child[]} children */
function show(id, ...children) {
  morph(byId(id), [...el("div", ...children).childNodes]);
}

/** @param {Child[]} words */
function nothing(...words) {
  return el("p.empty", ...words);
}

/**
 * @param {string[]} titles Each heads a column that is aligned like its cells.
 * @param {HTMLElement[]} rows
 */
function table(titles, rows) {
  const isNumber = (/** @type {number} */ at) => rows[0]?.children[at]?.matches(".number");
  const heads = titles.map((title, at) => el(isNumber(at) ? "th.number" : "th", title));
  // A narrow screen has no heads, and shows these instead.
  for (const row of rows) titles.forEach((title, at) => row.children[at]?.setAttribute("data-title", title));
  return el("table", el("thead", el("tr", ...heads)), el("tbody", ...rows));
}

/** @param {number} value @param {string} [tone] The colour of a value above zero. */
function numberCell(value, tone) {
  return el(value === 0 ? "td.number.muted" : `td.number${tone ? `.${tone}` : ""}`, whole(value));
}

/** A place in a list that the server pages. */
class Pager {
  /** @type {string[]} The cursors of the pages up to this one. */
  #trail = [];
  /** @type {string | null} */
  #next = null;
  #id;

  /** @param {string} id */
  constructor(id) {
    this.#id = id;
    byId(id).addEventListener("click", ({ target }) => {
      if (!(target instanceof HTMLButtonElement)) return;
      if (target.value === "previous") this.#trail.pop();
      else if (this.#next !== null) this.#trail.push(this.#next);
      this.#next = null;
      refreshNow();
    });
  }

  get after() {
    return this.#trail.at(-1);
  }

  rewind() {
    this.#trail = [];
  }

  /** @param {string | null} next */
  show(next) {
    this.#next = next;
    /** @param {string} label @param {boolean} isOff */
    const button = (label, isOff) =>
      attributed(el("button", label), { value: label.toLowerCase(), ...(isOff && { disabled: "" }) });
    const [isFirst, isLast] = [this.#trail.length === 0, next === null];
    show(this.#id, ...(isFirst && isLast ? [] : [button("Previous", isFirst), button("Next", isLast)]));
  }
}

/** @param {string | undefined} after */
function pageQuery(after) {
  return new URLSearchParams({ limit: "50", after: after ?? "" });
}
