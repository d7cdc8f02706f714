"""Keeping Python's garbage collector out of the moments that matter most."""

import asyncio
import gc


def postpone_collections(seconds: float) -> None:
    """Let no collection begin for so long. One collection halts the process for tens of milliseconds."""
    if gc.isenabled():
        gc.disable()
        asyncio.get_running_loop().call_later(seconds, gc.enable)
