// A call's output, in every runtime. Those with no "socket" in their names also run with none.

import { failure, gate, later, numbers, quietly, same, start, until } from "./checks.js";

/** Fills `seen` as the events come. */
async function collect(events, seen = []) {
  for await (const event of events) seen.push([event.type, event.text()]);
  return seen;
}

const outputOf = (seen) => seen.flatMap(([type, text]) => (type === "output" ? text : [])).join("");

export const streamScenarios = {
  async "a generator's yields are output, and joined they are the reply"({ client }) {
    const words = [...numbers(3000), "\ud83d", "\ude00", "x".repeat(100_000), "."];
    const stop = start(client, function* () {
      yield* words;
    });
    const seen = await collect(client.stream("q", "", { token: "t" }));
    same([outputOf(seen), seen.at(-1)], [words.join(""), ["reply", words.join("")]]);
    same((await client.call("q", "", { live: true })).text(), words.join(""));
    await stop();
  },

  async "on a socket each yield is one event"({ client }) {
    const stop = start(client, async function* () {
      yield* "ab";
    });
    same(await collect(client.stream("q")), [["output", "a"], ["output", "b"], ["reply", "ab"]]);
    await stop();
  },

  async "output is bytes or JSON too, and what is returned is the reply"({ client }) {
    const stop = start(client, async function* (job) {
      const buffer = Uint8Array.of(65);
      job.emit(buffer);
      buffer[0] = 66;
      yield* [buffer, { n: 1 }, { n: 2 }];
      return "end";
    });
    const texts = (await collect(client.stream("q"))).map(([, text]) => text);
    same(texts, ["A", "B", '{"n":1}', '{"n":2}', "end"]);
    await stop();
  },

  "a retry voids the output before it, and a failure is thrown": quietly(async ({ client }) => {
    const handler = async (job) => {
      await job.emit(`try ${job.attempts}`);
      throw "broken";
    };
    const stop = start(client, handler, { retryDelay: 0 });
    const seen = [];
    const { detail, callId } = await failure(collect(client.stream("q", "", { id: "c", maxAttempts: 2 }), seen), "call_failed");
    same([seen, detail, callId], [[["output", "try 1"], ["retry", ""], ["output", "try 2"]], "broken", "c"]);
    await failure(collect(client.events("q", "none")), "unknown_call");
    await stop();
  }),

  "output and its reader outlive a crash of the server": quietly(async ({ url, client, control }) => {
    const [crashed, seen] = [gate(), []];
    const stop = start(client, async function* () {
      yield* numbers(500);
      await crashed;
      yield* numbers(500);
    });
    const reading = later(collect(client.stream("q"), seen));
    await until(() => seen.length > 0);
    await control("kill", url);
    crashed.open();
    await control("start", url);
    same(outputOf(await reading), numbers(500).join("").repeat(2));
    await stop();
  }),

  async "a cancel ends a generator that never waits"({ client }) {
    let hasEnded = false;
    const stop = start(client, function* () {
      try {
        for (;;) {
          // A millisecond's work, so that the output stays under its cap.
          for (const end = performance.now() + 1; performance.now() < end; );
          yield "x";
        }
      } finally {
        hasEnded = true;
      }
    });
    const seen = [];
    const reading = later(collect(client.stream("q", "", { id: "c" }), seen));
    await until(() => seen.length > 0);
    await client.cancelCall("q", "c");
    await failure(reading, "call_cancelled");
    await until(() => hasEnded);
    await stop();
  },

  "output that is refused fails its call with the cause": quietly(async ({ connect, control }) => {
    const client = connect(await control("serve", { ESUB_MAX_BODY: "1KiB" }));
    const stop = start(client, (job) => job.emit("x".repeat(job.json())));
    for (const size of [2000, 200_000]) {
      const { detail } = await failure(client.callJson("q", size, { maxAttempts: 1 }), "call_failed");
      same(detail.split(":")[0], "The output was refused");
    }
    await stop();
  }),

  async "a job that was taken by hand emits too"({ client }) {
    const id = await client.startCall("q");
    const job = await client.take("q");
    await job.emit("part");
    await client.ack(job, "whole");
    same(await collect(client.events("q", id)), [["output", "part"], ["reply", "whole"]]);
  },
};
