"""This module has the fixture that starts a lab with its core network."""

import contextlib
import logging

import pytest

from tests.unit.core_network.rig import running


@pytest.fixture
async def start_rig(tmp_path, caplog):
    """Yield a function that starts a rig with the given lab settings. The test fails if any node logs an error."""
    async with contextlib.AsyncExitStack() as stack:
        yield lambda **settings: stack.enter_async_context(running(tmp_path / "core.pcap", **settings))
    records = caplog.get_records("call") + caplog.records
    assert [record.getMessage() for record in records if record.levelno >= logging.ERROR] == []
