import { execFile } from "node:child_process";
import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import { DurableStream, IdempotentProducer, stream } from "@durable-streams/client";
import { runConformanceTests } from "@durable-streams/server-conformance-tests";
import { expect, test } from "vitest";

import { serve } from "./servers.js";

export function suite(store) {
  const server = serve(store);
  runConformanceTests(server);

  test.each(["sse", "long-poll"])("the JavaScript client writes, and tails by %s", async (live) => {
    const url = `${server.baseUrl}/v1/stream/js/${live}`;
    const handle = await DurableStream.create({ url, contentType: "application/json" });
    const reader = await stream({ url, live });
    const sent = Array.from({ length: 500 }, (_, n) => ({ n, text: ` é\n${n}` }));
    const producer = new IdempotentProducer(handle, "writer", { maxBatchBytes: 500 });
    for (const message of sent) producer.append(JSON.stringify(message));
    const closing = producer.close();
    const received = [];
    for await (const message of reader.jsonStream()) received.push(message);
    await closing;
    expect(received).toEqual(sent);
  });

  test.each(["sse", "long-poll"])("the Python client writes, and tails by %s", async (live) => {
    const script = fileURLToPath(new URL("write_and_tail.py", import.meta.url));
    const url = `${server.baseUrl}/v1/stream/python/${live}`;
    const { stdout } = await promisify(execFile)("python", [script, url, live]);
    expect(JSON.parse(stdout)).toEqual([...Array(50).keys()]);
  });
}
