// Draws the OpenAPI document: a card for each tag, and a folded entry for each operation.

/** @type {Record<string, string>} */
const METHOD_TONES = { get: "blue", post: "green", put: "amber", delete: "red" };
const DEEPEST_SCHEMA = 4;

/** @type {OpenApi} */
let api;

/** Text in which backticks mark code. */
function prose(text = "") {
  return text.split("`").map((part, index) => (index % 2 ? el("code", part) : part));
}

/**
 * Follows references, and looks through the wrapper of a value that may be null.
 * @param {Schema} [schema]
 * @returns {Schema}
 */
function resolved(schema = {}) {
  const named = schema.$ref && api.components.schemas[schema.$ref.split("/").at(-1) ?? ""];
  const choices = schema.oneOf?.filter(({ type }) => type !== "null");
  const inner = named || (choices?.length === 1 && choices[0]);
  if (!inner) return schema;
  return { ...resolved(inner), ...(schema.description && { description: schema.description }) };
}

/** @param {Schema} [given] @returns {string} */
function typeName(given) {
  const schema = resolved(given);
  if (schema.items) return `list of ${typeName(schema.items)}`;
  if (schema.title) return schema.title;
  const choices = schema.enum?.map((value) => JSON.stringify(value)) ?? schema.oneOf?.map(typeName);
  return (choices ?? [schema.type ?? "any"].flat().filter((type) => type !== "null")).join(" or ");
}

/** @param {string} term @param {string} note @param {Child[]} meaning */
function entry(term, note, ...meaning) {
  return [el("dt", el("code", term), el("small.muted", note)), el("dd", ...meaning)];
}

/** @param {Schema | undefined} given @returns {HTMLElement | null} */
function fields(given, depth = 0) {
  const schema = resolved(given);
  if (schema.items) return fields(schema.items, depth);
  const parts = [schema, ...(schema.allOf ?? []).map((part) => resolved(part))];
  const entries = parts.flatMap(({ properties = {}, required = [] }) =>
    Object.entries(properties).flatMap(([name, field]) => {
      const note = typeName(field) + (required.includes(name) ? "" : ", optional");
      const inner = depth < DEEPEST_SCHEMA && fields(field, depth + 1);
      return entry(name, note, ...prose(resolved(field).description), inner);
    }),
  );
  return entries.length > 0 ? el("dl", ...entries) : null;
}

/** @param {string} term @param {Described} message */
function message(term, { description, content = {}, headers = {} }, showsFields = true) {
  const names = Object.keys(headers).map((name) => `\`${name}\``);
  const sent = names.length > 0 && el("p.muted", ...prose(`Headers: ${names.join(", ")}`));
  const shape = showsFields && fields(Object.values(content)[0]?.schema);
  return entry(term, Object.keys(content).join(", "), ...prose(description), sent, shape);
}

/** @param {string} path @param {string} method @param {Operation} operation */
function operationEntry(path, method, operation) {
  const { operationId, summary = "", description, parameters = [], requestBody, responses } = operation;
  const inputs = parameters.flatMap((it) =>
    entry(it.name, `${typeName(it.schema)}, in the ${it.in}`, ...prose(it.description)),
  );
  if (requestBody) inputs.push(...message("body", requestBody));
  // Every error has the same fields, so they are spelt out once.
  const outputs = Object.entries(responses).flatMap(([status, response]) =>
    message(status, response, status === "default" || Number(status) < 400),
  );
  const title = el(
    "summary",
    el(`span.badge.method.${METHOD_TONES[method] ?? "muted"}`, method.toUpperCase()),
    " ",
    el("code", path),
    " ",
    el("span.muted", ...prose(summary.replace(" (admin)", ""))),
    summary.includes(" (admin)") && el("span.badge.amber", "admin"),
  );
  const body = el(
    "div.operation",
    description && el("p", ...prose(description)),
    ...(operation["x-codeSamples"] ?? []).map(({ source }) => example(source)),
    ...(inputs.length > 0 ? [el("h3", "Request"), el("dl", ...inputs)] : []),
    el("h3", "Responses"),
    el("dl", ...outputs),
  );
  const details = attributed(el("details", title, body), { id: operationId });
  details.toggleAttribute("open", location.hash === `#${operationId}`);
  title.addEventListener("click", () => history.replaceState(null, "", `#${operationId}`));
  return details;
}

function draw() {
  byId("about").textContent = `v${api.info.version}`;
  const access = `The bearer token is ${api.components.securitySchemes.bearer.description}`;
  byId("intro").append(...prose(`${api.info.description} ${access}`));
  /** @param {string} name @param {string} [about] */
  const card = (name, about) => el("section.card", el("header", el("h2", name), el("span.muted", ...prose(about))));
  const groups = new Map(api.tags.map(({ name, description }) => [name, card(name, description)]));
  for (const [path, operations] of Object.entries(api.paths)) {
    for (const [method, operation] of Object.entries(operations)) {
      const tag = operation.tags?.[0] ?? "other";
      if (!groups.has(tag)) groups.set(tag, card(tag));
      groups.get(tag)?.append(operationEntry(path, method, operation));
    }
  }
  byId("groups").append(...groups.values());
  document.querySelector("details[open]")?.scrollIntoView();
}

byId("filter").addEventListener("input", () => {
  const words = inputById("filter").value.toLowerCase().split(" ");
  for (const details of document.querySelectorAll("details")) {
    const title = details.firstElementChild?.textContent?.toLowerCase() ?? "";
    details.hidden = !words.every((word) => title.includes(word));
  }
  const isBare = (/** @type {Element} */ within) => !within.querySelector("details:not([hidden])");
  for (const group of document.querySelectorAll("section")) group.hidden = isBare(group);
  byId("unmatched").hidden = !isBare(byId("groups"));
});

// A plain link could not carry the token.
byId("save").addEventListener("click", () => {
  const href = URL.createObjectURL(new Blob([JSON.stringify(api, null, 2)]));
  attributed(el("a"), { href, download: "openapi.json" }).click();
  URL.revokeObjectURL(href);
});

unlocked("the API token", () => request("openapi.json"))
  .then((loaded) => {
    api = loaded;
    draw();
  })
  .catch((error) => showTrouble(`${messageOf(error)}. Reload to try again.`));
