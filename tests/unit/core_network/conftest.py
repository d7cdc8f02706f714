import contextlib
import logging

import pytest

from tests.unit.core_network.rig import running


@pytest.fixture
async def chain_with(tmp_path, caplog):
    """No node may log a fault."""
    async with contextlib.AsyncExitStack() as stack:
        yield lambda **settings: stack.enter_async_context(running(tmp_path / "chain.pcap", **settings))
    records = caplog.get_records("call") + caplog.records
    assert [it.getMessage() for it in records if it.levelno >= logging.ERROR] == []
