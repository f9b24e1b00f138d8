// Minting a grant, which is a JWT signed with HS256.

import { refuseUnknown } from "./arguments.js";
import { byteString } from "./content.js";

const SHORTEST_SECRET = 32;

/** @type {(value: Uint8Array | string) => string} */
const base64url = (value) => btoa(byteString(value)).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

/**
 * A token that opens the routes in `allow`, such as "POST /call/chat", for `ttl` seconds.
 * @param {string | readonly string[]} allow
 * @param {{secret: string, ttl?: number}} options `secret` is the server's `ESUB_GRANT_SECRET`. Of
 *   several that are joined by commas, the first signs.
 */
export async function grant(allow, options) {
  const { secret = "", ttl = 3600, ...unknown } = options ?? {};
  refuseUnknown(unknown);
  const bytes = new TextEncoder().encode(secret.split(",")[0].trim());
  if (bytes.length < SHORTEST_SECRET) throw new RangeError(`secret needs ${SHORTEST_SECRET} bytes or more`);
  if (!(Number.isFinite(ttl) && ttl > 0)) throw new RangeError("ttl must be positive and finite");
  const entries = [allow].flat();
  for (const entry of entries.filter((it) => !/^[A-Z]+ \/\S*$/.test(it))) {
    throw new TypeError(`${JSON.stringify(entry)} is not a method and a percent-encoded path`);
  }
  const parts = [{ alg: "HS256", typ: "JWT" }, { exp: Math.ceil(Date.now() / 1000 + ttl), allow: entries }];
  const signed = parts.map((part) => base64url(JSON.stringify(part))).join(".");
  const key = await crypto.subtle.importKey("raw", bytes, { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  const signature = await crypto.subtle.sign("HMAC", key, new TextEncoder().encode(signed));
  return `${signed}.${base64url(new Uint8Array(signature))}`;
}
