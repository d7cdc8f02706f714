"""`reset` while it waits for a person's answer."""

import asyncio
import signal
from asyncio.subprocess import PIPE

import pytest

from tests.tools import CLI
from tests.unit.fake_api import serving_one_object


@pytest.fixture
async def api(tmp_path):
    async with serving_one_object(tmp_path) as api:
        api.store({})
        yield api


@pytest.fixture
async def asking(api):
    """The process of a `reset` that has just asked its question."""
    command = [*CLI, "reset", "x", f"--kubeconfig={api.kubeconfig}"]
    process = await asyncio.create_subprocess_exec(*command, stdin=PIPE, stdout=PIPE, stderr=PIPE)
    try:
        await asyncio.wait_for(process.stderr.readuntil(b"[y/N]"), 60)
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.communicate()


async def test_the_write_uses_a_new_connection(api, asking):
    """A load balancer may silently drop a connection that is idle during the question."""
    await asking.communicate(b"y\n")
    methods, connections = zip(*api.requests, strict=True)
    assert (asking.returncode, methods, len(set(connections))) == (0, ("GET", "PATCH"), 2)


async def test_the_server_may_close_the_connection_during_the_question(api, asking):
    ((_, connection),) = api.requests
    connection.close()
    await asking.communicate(b"y\n")
    assert (asking.returncode, [method for method, _ in api.requests]) == (0, ["GET", "PATCH"])


@pytest.mark.parametrize(("number", "code"), [(signal.SIGINT, 1), (signal.SIGTERM, -signal.SIGTERM)])
async def test_a_signal_during_the_question_resets_nothing(api, asking, number, code):
    asking.send_signal(number)
    assert (await asyncio.wait_for(asking.wait(), 20), len(api.requests)) == (code, 1)
