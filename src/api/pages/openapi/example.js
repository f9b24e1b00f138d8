// An example, made to run against the server that the page came from.

/** @param {string} source */
function forThisServer(source) {
  // The address of the page is going into a shell.
  const encoded = (/** @type {string} */ sign) => `%${sign.charCodeAt(0).toString(16)}`;
  const server = new URL(".", location.href);
  const address = (server.origin + server.pathname.slice(0, -1)).replace(/[^\w.:/%[\]-]/g, encoded);
  const script = source.replaceAll("localhost:8090", address);
  if (!sessionStorage.getItem(TOKEN_KEY)) return script;
  const auth = 'auth="Authorization: Bearer ${ESUB_ADMIN_TOKEN:-$ESUB_API_TOKEN}"\n';
  return auth + script.replace(/(^ *|\()curl /gm, (start) => `${start}-H "$auth" `);
}

/** @param {string} source */
function example(source) {
  const lines = forThisServer(source).split(/(?<=\n)/);
  const isRemark = (/** @type {string} */ line) => line.startsWith("#");
  const shown = lines.map((line) => (isRemark(line) ? el(line.startsWith("# →") ? "span.green" : "span.muted", line) : line));
  const copy = el("button", "Copy");
  copy.addEventListener("click", async () => {
    // zsh runs a comment that is pasted into it.
    await navigator.clipboard.writeText(lines.filter((line) => !isRemark(line)).join(""));
    copy.textContent = "Copied";
  });
  // Only a page on HTTPS or on localhost has a clipboard.
  return el("div.example", el("header", el("h3", "Example"), isSecureContext && copy), el("pre.mono", ...shown));
}
