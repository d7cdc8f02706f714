"""Programs that others wrote, and waiting for conditions."""

import asyncio
import inspect
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
CLI = (sys.executable, "-m", "mbms_operator")
_PACKAGES = {
    "tshark": "tshark",
    "freeDiameterd": "freediameterd freediameter-extensions",
    "escript": "erlang-diameter",
    "ip": "iproute2",
    "unshare": "util-linux",
    "openssl": "openssl",
    "certtool": "gnutls-bin",
    "promtool": "prometheus",
    "lua5.1": "lua5.1",
    "ffmpeg": "ffmpeg",
}


def tool(name):
    """Its path. A missing tool fails the test, and says how to get it."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin", "/sbin"])
    if found := shutil.which(name, path=path):
        return found
    how = f"apt-get install {_PACKAGES[name]}" if name in _PACKAGES else "make setup"
    return pytest.fail(f"{name} is missing. Get it with: {how}", pytrace=False)


def run(*command, stdin=None, check=True, env=None, cwd=None):
    result = subprocess.run(
        list(map(str, command)),
        input=stdin,
        capture_output=True,
        text=True,
        env=os.environ | (env or {}),
        cwd=cwd,
        timeout=280,
    )
    assert not check or result.returncode == 0, f"{command} failed:\n{result.stdout}\n{result.stderr}"
    return result


def run_isolated(file, set_up=":"):
    """Run a file's tests named isolated_* in a network namespace with only loopback, and return pytest's output."""
    inside = f'PATH=$PATH:/usr/sbin:/sbin && {tool("ip")} link set lo up && {set_up} && exec "$@"'
    tests = (sys.executable, "-m", "pytest", "-p", "no:cacheprovider", "-o", "python_functions=isolated_*", file)
    return run(tool("unshare"), "-rn", "sh", "-c", inside, "-", *tests, cwd=ROOT, env={"ISOLATED": "1"}).stdout


async def run_async(*command, **options):
    """For a command that needs the test's own event loop to keep turning."""
    return await asyncio.to_thread(run, *command, **options)


async def until(condition, what=None, patience=60):
    """The condition's first true value."""
    give_up = time.monotonic() + patience
    while True:
        value = condition()
        if value := await value if inspect.isawaitable(value) else value:
            return value
        if time.monotonic() > give_up:
            pytest.fail(f"never happened: {what() if what else inspect.getsource(condition).strip()}")
        await asyncio.sleep(0.05)


def tshark_fields(capture, where, *fields):
    """One dict for each matching packet, with a list of values for each field."""
    options = [part for field in fields for part in ("-e", field)]
    output = run(tool("tshark"), "-r", capture, "-Y", where, "-T", "fields", "-E", "aggregator=|", *options).stdout
    rows = (line.split("\t") for line in output.splitlines())
    return [
        {field: value.split("|") if value else [] for field, value in zip(fields, row, strict=True)} for row in rows
    ]
