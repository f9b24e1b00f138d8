"""Answers chats. In place of a model, it shouts the prompt back a word at a time."""

import asyncio
from collections.abc import AsyncIterator

import esubd


async def answer(job: esubd.Job) -> AsyncIterator[str]:
    try:
        for word in job.text.split():
            await asyncio.sleep(0.08)
            yield f"{word.upper()} "
    finally:
        print(f"chat {job.call_id} {'was stopped' if job.cancelled else 'ended'}", flush=True)


async def main() -> None:
    async with esubd.AsyncClient() as client:
        # With a short lease, another worker soon takes over from one that has died.
        await client.work("chat", answer, concurrency=100, lease=5)


asyncio.run(main())
