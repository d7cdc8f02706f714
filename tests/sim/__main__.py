"""Run many histories, or replay one with its log: python -m tests.sim [--count N] [--first SEED] [--replay SEED].

With --two-clusters, the histories are those of `site_history`.
"""

import argparse
import asyncio
import contextlib
import logging
import multiprocessing
import signal
import sys
import traceback
from functools import partial
from unittest import mock

from mbms_operator.lab.procedures import GarProcessor
from mbms_operator.mb2.messages import GcsActionRequest
from tests.sim.api import Store
from tests.sim.history import run_history
from tests.sim.loop import POD
from tests.sim.moves import log
from tests.sim.site_history import run_site_history

_MOST_CPU_SECONDS = 120


def give_up(*_):
    raise AssertionError(f"it has not ended after {_MOST_CPU_SECONDS} s of CPU time")


def attempt(run, seed):
    # A history that spins would otherwise stop the whole run without a word.
    signal.signal(signal.SIGVTALRM, give_up)
    signal.setitimer(signal.ITIMER_VIRTUAL, _MOST_CPU_SECONDS, 1)
    try:
        run(seed)
    except Exception as error:
        where = traceback.extract_tb(error.__traceback__)[-1]
        return f"seed {seed}: {type(error).__name__} in {where.name}, line {where.lineno}: {str(error)[:400]}"
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return None


class VirtualTimeFormatter(logging.Formatter):
    def format(self, record):
        loop, pod = asyncio._get_running_loop(), POD.get()
        return f"{loop.time() if loop else 0:8.3f} {pod.name if pod else '':6} {super().format(record)}"


@contextlib.contextmanager
def narration():
    """Print the log, every request and every write, in virtual time."""
    handler = logging.StreamHandler(sys.stdout)
    handler.setFormatter(VirtualTimeFormatter())
    logging.basicConfig(level=logging.INFO, handlers=[handler], force=True)
    carry_out, save = GarProcessor.carry_out, Store.save

    def logged_procedure(self, action, **options):
        reply = carry_out(self, action, **options)
        for asked, answer in zip(action.bearers, reply.bearers, strict=True):
            verb, places = ("START", "STOP", "UPDATE")[asked.indication], asked.area and asked.area.places
            what = f"{places} of ARP {asked.qos.arp.priority}" if asked.qos else places
            log.info("    BM-SC: %s %s %s -> flow %s, %r", verb, asked.tmgi, what, answer.flow_id, answer.result)
        if not action.bearers and action != GcsActionRequest():
            log.info(
                "    BM-SC: %s %s -> %s", action.procedure, action.allocate or "", reply.allocation or reply.released
            )
        return reply

    def logged_save(self, kind, body):
        meta, status = body["metadata"], body.get("status")
        if status:
            shown = {key: status[key] for key in ("phase", "tmgi", "flowId", "tmgis") if key in status}
            journal = status.get("state", {}).get("journal", "").splitlines()
            reason = status["conditions"][0]["reason"]
            shown |= {"ports": {it["name"]: it["port"] for it in status["bearers"]}} if "bearers" in status else {}
            log.info("    API: %s/%s %s %s", meta.get("namespace", ""), meta["name"], reason, shown or journal)
        return save(self, kind, body)

    with mock.patch.object(GarProcessor, "carry_out", logged_procedure), mock.patch.object(Store, "save", logged_save):
        yield


def replay(run, seed):
    with narration():
        run(seed)
    print(f"seed {seed} keeps the promises")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--replay", type=int)
    parser.add_argument("--two-clusters", action="store_true", help="run the histories of two clusters")
    options = parser.parse_args()
    run = run_site_history if options.two_clusters else run_history
    if options.replay is not None:
        return replay(run, options.replay)
    logging.getLogger("mbms_operator").addHandler(logging.NullHandler())
    failures = 0
    with multiprocessing.Pool() as pool:
        seeds = range(options.first, options.first + options.count)
        for failure in filter(None, pool.imap(partial(attempt, run), seeds, 10)):
            failures += 1
            print(failure, flush=True)
    print(f"{options.count - failures} passed, {failures} failed")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
