"""This module pauses Python's garbage collector while latency matters most.

One collection halts the process for tens of milliseconds. The runner avoids that just after a BM-SC restart, when it
restores the most urgent bearers.
"""

import asyncio
import gc


def postpone_collections(seconds: float) -> None:
    """Switch automatic collection off for `seconds`. If it is already off, do nothing, so a pause is never extended."""
    if gc.isenabled():
        gc.disable()
        asyncio.get_running_loop().call_later(seconds, gc.enable)
