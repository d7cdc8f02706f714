"""Scripted stories in the simulated world. Time is virtual there, so letting it pass costs nothing."""

import asyncio
import inspect
import random

from mbms_operator.api.kinds import BEARER, LINEUP
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.mb2.values import StartStopIndication
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support import clock
from tests.sim.loop import virtual_time
from tests.sim.world import World

START, STOP, UPDATE = StartStopIndication.START, StartStopIndication.STOP, StartStopIndication.UPDATE
elapse = asyncio.sleep
ONLY_DUE_RENEWALS = {"audit": {"oldestTmgi": False}}
DEFAULT_TIMERS = {"request": "5s", "heartbeat": "30s", "watchdog": "30s", "pathFailure": "2m", "quarantine": "30s"}


def scenario(bmsc=None, **options):
    """Runs the test with a world that has one pod, and a Bmsc unless `bmsc` is False."""

    def decorate(tale):
        async def play(**parameters):
            with World(random.Random(0), **options) as world:
                if bmsc is not False:
                    world.add_bmsc(**bmsc or {})
                world.start_pod()
                await elapse(1)
                await tale(world, **parameters)
                assert not world.crashes

        def test(**parameters):
            random.seed(0)
            with virtual_time() as loop:
                loop.run_until_complete(play(**parameters))
                assert not loop.errors

        test.__signature__ = inspect.Signature(list(inspect.signature(tale).parameters.values())[1:])
        return test

    return decorate


def story(bmsc=None, **lab):
    """A scenario with the timers that users get."""
    return scenario(
        bmsc is not False and {"timers": DEFAULT_TIMERS} | (bmsc or {}),
        **{"heartbeat": 30.0, "pathFailure": 120.0} | lab,
    )


async def add_group(world, *names, pool_size=1, **spec):
    """On air in the areas 1, 2 and so on. Returns their flows."""
    world.add_pool("p", pool_size)
    for area, name in enumerate(names, 1):
        world.add_bearer(name, [area], pool="p", tmgiGroup="g", **spec)
    await elapse(5)
    return [world.flow(name) for name in names]


async def time_until(condition, longest=8000):
    began = clock.now()
    while not condition() and clock.now() < began + longest:
        await elapse(0.5)
    return clock.now() - began


def in_seconds(seconds):
    return clock.rfc3339(clock.wall() + seconds)


def cut_the_link(world, down=True):
    world.middle.down = down
    if down:
        world.middle.drop()


def actions(world):
    return [GcsActionRequest.from_fields(fields) for fields in world.middle.sent]


def bearer_requests(world):
    """Those sent since the last call."""
    requests = [request for action in actions(world) for request in action.bearers]
    world.middle.sent.clear()
    return requests


def indications(world):
    return [request.indication for request in bearer_requests(world)]


def fail_next(world, indication, fault):
    def intercept(fields):
        if any(request.indication == indication for request in GcsActionRequest.from_fields(fields).bearers):
            world.middle.intercept = None
            return fault
        return None

    world.middle.intercept = intercept


def health(world, name, kind=BEARER, namespace="a"):
    """The condition that is true, and its reason."""
    status = world.status(name, kind, namespace)
    kinds = [type for type in ("Ready", "Reconciling", "Stalled") if condition(status, type).get("status") == "True"]
    return " ".join([*kinds, condition(status, "Ready")["reason"]])


def message(world, name, kind=BEARER):
    return condition(world.status(name, kind), "Ready")["message"]


def events(world, name):
    return [event["reason"] for event in world.store.events if event["involvedObject"]["name"] == name]


def writes(world, name):
    return sum(written == name for _, _, written in world.store.writes)


async def restart_operator(world):
    for pod in world.living_pods():
        pod.kill()
    world.start_pod()
    await elapse(8)


def listed(world, name="l", namespace="a"):
    return {entry["name"]: entry for entry in world.status(name, LINEUP, namespace).get("bearers", ())}


async def list_bearers(world, *names, **spec):
    """On air, each with a TMGI and an area of its own, and in the lineup l. Returns their flows."""
    world.add_lineup("l")
    for area, name in enumerate(names, 1):
        world.add_bearer(name, [area], **spec)
        await elapse(0.3)
    await elapse(5)
    assert listed(world).keys() == set(names)
    return [world.flow(name) for name in names]


def on_each_write(world, observe):
    """Returns the set of all that `observe` gives after each write to the API server from now on."""
    seen = set()
    world.store.listeners.append(lambda *_: seen.add(observe()))
    return seen


def upset(world, matches, fault, times=1):
    """The next GARs whose content matches meet that fault."""
    left = [fault] * times
    world.middle.intercept = lambda fields: (
        left.pop() if left and matches(GcsActionRequest.from_fields(fields)) else None
    )


def event_messages(world, reason):
    return [event["message"] for event in world.store.events if event["reason"] == reason]
