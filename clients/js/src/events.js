// Following a call's output.

import { withCallId } from "./caller.js";
import { Reply, bytesOf } from "./content.js";
import { EsubdError, check } from "./errors.js";
/** @import { Session } from "./session.js" */

/**
 * After a `retry`, throw away the output so far. A `reply` is the last.
 * @typedef {Reply & {type: "output" | "retry" | "reply", attempts?: number}} CallEvent
 */

/**
 * @param {Session} session
 * @param {string} id
 * @param {Parameters<Session["send"]>[0]} call A GET of the call.
 * @returns {AsyncGenerator<CallEvent, void>}
 */
export async function* followEvents(session, id, call) {
  const request = { ...call, path: `${call.path}/events`, deadline: Infinity };
  for (let offset = "-1"; ; request.patience = Infinity) {
    const sent = session.send({ ...request, query: { offset, live: "long-poll" } });
    const { address, status, headers, reply } = await withCallId(id, sent.then((it) => (check(it), it)));
    for (const fields of status === 200 ? /** @type {Record<string, any>[]} */ (reply.json()) : []) {
      const { type, attempts, code, detail } = fields;
      if (type === "failed") throw Object.assign(new EsubdError(code, address, detail), { callId: id });
      if (!["output", "retry", "reply"].includes(type)) continue;
      const bytes = type === "retry" ? new Uint8Array() : bytesOf(fields);
      yield Object.assign(new Reply(bytes, fields.content_type), { type, attempts });
      if (type === "reply") return;
    }
    offset = headers.get("stream-next-offset") ?? "";
    if (!offset || headers.get("stream-closed") === "true") {
      const detail = "The call's events ended with no reply, or a proxy drops Stream-Next-Offset";
      throw Object.assign(new EsubdError("bad_response", address, detail), { callId: id });
    }
  }
}
