// What both pages need: building elements, calling the server, and asking for its token.

/** @typedef {Node | string | false | null | undefined} Child */

const TOKEN_KEY = "esubd-token";
const REQUEST_TIMEOUT_MS = 10_000;

/**
 * Strings become text nodes, which is why no key or body can turn into markup.
 * @param {string} spec A tag with optional classes: `td.number.red`.
 * @param {Child[]} children
 */
function el(spec, ...children) {
  const [tag = "div", ...classes] = spec.split(".");
  const element = document.createElement(tag);
  if (classes.length > 0) element.className = classes.join(" ");
  for (const child of children) if (child) element.append(child);
  return element;
}

/**
 * @template {Element} E
 * @param {E} element
 * @param {Record<string, string | number>} attributes
 */
function attributed(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, `${value}`);
  return element;
}

/** @param {string} id */
function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** @param {string} id */
function inputById(id) {
  return /** @type {HTMLInputElement} */ (byId(id));
}

class Refusal extends Error {
  /** @param {number} status @param {string} code @param {string} detail */
  constructor(status, code, detail) {
    super(detail);
    this.code = code;
    this.needsToken = status === 401 || code === "admin_only";
  }
}

/**
 * @param {string} path Relative, so that the page also works under a proxy's prefix.
 * @returns {Promise<any>} The JSON of the answer, or null if it has none.
 */
async function request(path, method = "GET") {
  const response = await respond(path, method);
  return response.status === 204 ? null : response.json();
}

/** @param {string} path @returns {Promise<Response>} A success; any other answer is thrown. */
async function respond(path, method = "GET") {
  const token = sessionStorage.getItem(TOKEN_KEY);
  // A header's value is bytes, and the server compares UTF-8.
  const bytes = token && String.fromCharCode(...new TextEncoder().encode(token));
  const headers = bytes ? { Authorization: `Bearer ${bytes}` } : undefined;
  const signal = AbortSignal.timeout(REQUEST_TIMEOUT_MS);
  const response = await fetch(path, { method, headers, signal, cache: "no-store" }).catch(() => {
    throw new Error("Cannot reach the server");
  });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({}));
  const detail = problem.detail ?? `The server answered ${response.status}`;
  throw new Refusal(response.status, problem.code ?? "", detail);
}

/** @param {unknown} error */
function messageOf(error) {
  return error instanceof Error ? error.message : `${error}`;
}

/** @param {string | null} message */
function showTrouble(message) {
  const banner = byId("trouble");
  banner.hidden = !message;
  if (banner.textContent !== (message ?? "")) banner.textContent = message;
}

/**
 * Runs `load`, asking for a token for as long as the server refuses it.
 * @template T
 * @param {string} wanted Which token, in words.
 * @param {() => Promise<T>} load
 */
async function unlocked(wanted, load) {
  for (;;) {
    try {
      const loaded = await load();
      byId("unlock").hidden = true;
      byId("main").hidden = false;
      byId("forget").hidden = !sessionStorage.getItem(TOKEN_KEY);
      return loaded;
    } catch (error) {
      if (!(error instanceof Refusal && error.needsToken)) throw error;
      await askForToken(wanted);
    }
  }
}

/** @param {string} wanted */
async function askForToken(wanted) {
  const [form, field, reason] = [byId("unlock"), inputById("token"), byId("unlock-reason")];
  const wasRefused = sessionStorage.getItem(TOKEN_KEY) !== null;
  sessionStorage.removeItem(TOKEN_KEY);
  reason.className = wasRefused ? "red" : "muted";
  reason.textContent = wasRefused
    ? `That is not ${wanted}.`
    : `Enter ${wanted}. It is kept until this tab closes.`;
  for (const id of ["main", "forget", "status", "trouble"]) byId(id).hidden = true;
  form.hidden = false;
  field.focus();
  await new Promise((resolve) => form.addEventListener("submit", resolve, { once: true }));
  sessionStorage.setItem(TOKEN_KEY, field.value.trim());
  field.value = "";
}

byId("unlock").addEventListener("submit", (event) => event.preventDefault());
byId("forget").addEventListener("click", () => {
  sessionStorage.removeItem(TOKEN_KEY);
  location.reload();
});
for (const link of document.querySelectorAll("a")) {
  if (link.closest("nav") && link.pathname === location.pathname) link.ariaCurrent = "page";
}
