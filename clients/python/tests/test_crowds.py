"""What a request costs with many in flight, counted in function calls so that no clock matters."""

import asyncio
import cProfile
import resource

import esubd
import pytest
from support import PATIENCE

FEW, MANY = 50, 1000


@pytest.fixture(autouse=True)
def enough_files(cleanup):
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, 2 * MANY), hard))
    cleanup(resource.setrlimit, resource.RLIMIT_NOFILE, (soft, hard))


async def subs(server, client, names):
    waiting = asyncio.gather(*map(client.sub, names))
    await asyncio.to_thread(server.until_connected, "sub", len(names))
    for name in names:
        await client.rep(name, name)
    return await waiting


async def jobs(server, client, names):
    await asyncio.gather(*[client.push("q", name) for name in names])
    taken = await asyncio.gather(*[client.take("q") for _ in names])
    await asyncio.gather(*map(client.ack, taken))
    return sorted(job.body for job in taken)


async def calls(server, client, names):
    waiting = asyncio.gather(*[client.call("q", name) for name in names])
    for _ in names:
        job = await client.take("q", wait=PATIENCE)
        await client.ack(job, job.body)
    return await waiting


@pytest.mark.parametrize("requests", [subs, jobs, calls])
def test_a_request_costs_no_more_among_a_thousand(server, requests):
    async def cost_among(count):
        names = [f"{number:04}" for number in range(count)]
        async with esubd.AsyncClient(server.address) as client:
            with cProfile.Profile() as profile:
                bodies = await asyncio.wait_for(requests(server, client, names), PATIENCE)
        assert bodies == [name.encode() for name in names]
        return sum(function.callcount for function in profile.getstats()) / count

    assert asyncio.run(cost_among(MANY)) < 1.2 * asyncio.run(cost_among(FEW))
