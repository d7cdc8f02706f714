"""The releases' own code takes over what we store, and we take over what a later release may store."""

import itertools

import pytest

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.api.resource import Resource
from mbms_operator.kube.informer.cache import CACHED_KINDS
from tests.released.sources import FIRST, LAST
from tests.sim import promises
from tests.sim.releases import ReleasedPod
from tests.sim.scenario import (
    START,
    cut_the_link,
    elapse,
    event_messages,
    events,
    fail_next,
    restart_operator,
    scenario,
    time_until,
    upset,
)
from tests.sim.test_resets import releases_of_all

NAMES = ("own", "pooled", "north", "south")


async def populate(world):
    world.add_pool("p", 4)
    world.add_lineup("l")
    world.add_bearer("own", [1])
    world.add_bearer("pooled", [2], pool="p")
    world.add_bearer("north", [3], pool="p", tmgiGroup="g")
    world.add_bearer("south", [4], pool="p", tmgiGroup="g")
    await elapse(15)
    return {name: world.flow(name) for name in NAMES}


async def roll_back(world, release):
    for pod in world.living_pods():
        pod.kill()
    ReleasedPod(world, release)
    await elapse(60)


def create(world):
    world.add_bearer("new", [5])
    world.add_bearer("new-pooled", [6], pool="p")


def lose_a_start_in_the_group(world):
    fail_next(world, START, "answer lost")
    world.add_bearer("east", [5], pool="p", tmgiGroup="g")


def reset_with_a_lost_answer(world):
    upset(world, lambda action: action.release_all, "answer lost")
    world.reset()


def fail_the_path(world):
    cut_the_link(world)
    world.pods[0]._loop.call_later(26, cut_the_link, world, False)


# Each operation, and the bearers whose flows it may end.
OPERATIONS = {
    "create": (create, ()),
    "modify": (lambda world: world.edit("north", area={"serviceAreas": [7]}), ()),
    "replace": (lambda world: world.edit("pooled", qos={"guaranteedBitrate": 96_000}), ("pooled",)),
    "deactivate": (lambda world: world.edit("south", active=False), ("south",)),
    "delete": (lambda world: world.delete("own"), ("own",)),
    "remove by force": (lambda world: world.delete("south", force=True), ("south",)),
    "shrink the pool": (lambda world: world.edit("p", POOL, size=2), ()),
    "terminate": (lambda world: world.terminate(world.flow("pooled")), ("pooled",)),
    "condemn": (lose_a_start_in_the_group, ("north", "south")),
    "restart": (lambda world: world.middle.restart_bmsc(), NAMES),
    "path failure": (fail_the_path, NAMES),
    "reset": (lambda world: world.reset(), NAMES),
    "reset with a lost answer": (reset_with_a_lost_answer, NAMES),
}


@pytest.mark.parametrize("operation", OPERATIONS)
def test_the_last_release_takes_over_after_any_write_of_an_operation(operation):
    begin, may_end = OPERATIONS[operation]
    finished = []

    @scenario()
    async def stop_after(world, writes):
        flows = await populate(world)
        begin(world)
        left = itertools.count(writes, -1)
        world.store.listeners.append(lambda *_: next(left) == 1 and world.pods[0].kill())
        await time_until(lambda: world.pods[0].dead, 50)
        finished.extend([] if world.pods[0].dead else [writes])
        await roll_back(world, LAST)
        assert [name for name in NAMES if name not in may_end and world.flow(name) is not flows[name]] == []
        promises.status_is_true(world)
        assert [it for it in promises.bearers(world) if promises.wants_air(it) != bool(promises.shown_flow(it))] == []

    for writes in itertools.takewhile(lambda _: not finished, itertools.count(1)):
        stop_after(writes=writes)
    assert finished[0] > 2


@pytest.mark.parametrize("operation", OPERATIONS)
@scenario()
async def test_the_first_release_takes_over_once_an_operation_has_ended(world, operation):
    await populate(world)
    OPERATIONS[operation][0](world)
    await elapse(60)
    flows = world.core.flows()
    await roll_back(world, FIRST)
    assert (world.core.flows(), world.pods[-1].leads) == (flows, True)
    promises.status_is_true(world)


@pytest.mark.parametrize("successor", [FIRST, LAST, "this one"])
@scenario()
async def test_a_release_of_all_that_is_done_but_in_doubt_stops_no_release(world, successor):
    old = await populate(world)
    reset_with_a_lost_answer(world)
    await time_until(lambda: all(world.flow(name) not in (None, old[name]) for name in NAMES))
    await elapse(1)
    assert world.status("default", BMSC)["state"]["writer"].endswith(" release-in-doubt")
    flows = world.core.flows()
    if successor == "this one":
        await restart_operator(world)
        assert world.status("default", BMSC)["state"]["writer"].endswith(" release-in-doubt")
    else:
        await roll_back(world, successor)
    assert (world.core.flows(), world.pods[-1].leads) == (flows, True)


def prune_as_the_first_crd(kind, status):
    newer = ("lastHandledReset", "formerHost", "serial", "unpooled", "wasReset")
    state = {name: value for name, value in status.get("state", {}).items() if name not in newer}
    return {name: value for name, value in status.items() if name not in newer} | ({"state": state} if state else {})


@scenario()
async def test_one_reset_is_one_release_on_a_crd_that_prunes_its_record(world):
    world.store.prunes = prune_as_the_first_crd
    await populate(world)
    releases = releases_of_all(world)
    for number, is_down in enumerate((False, True), 1):
        for pod in world.living_pods() * is_down:
            pod.kill()
        world.reset()
        await elapse(3)
        for _ in range(3):
            await restart_operator(world)
        assert (len(releases), len(world.core.flows())) == (number, 4)
    assert "ResetIgnored" not in events(world, "default")


@pytest.mark.parametrize("release", [FIRST, LAST])
@scenario()
async def test_a_reset_is_not_repeated_by_a_rollback_or_by_the_next_upgrade(world, release):
    await populate(world)
    releases = releases_of_all(world)
    world.reset()
    await elapse(20)
    flows = world.core.flows()
    await roll_back(world, release)
    for _ in range(2):
        await restart_operator(world)
    assert (len(releases), world.core.flows()) == (1, flows)
    assert events(world, "default").count("ResetIgnored") == (release == FIRST)
    world.reset()
    await elapse(10)
    assert len(releases) == 2


@scenario()
async def test_a_reset_that_the_last_release_handled_on_the_first_crd_is_not_repeated(world):
    world.store.prunes = prune_as_the_first_crd
    await populate(world)
    await roll_back(world, LAST)
    world.reset()
    await elapse(20)
    flows = world.core.flows()
    world.store.prunes = lambda kind, status: status
    await restart_operator(world)
    assert (len(flows), world.core.flows()) == (4, flows)


@scenario()
async def test_an_earlier_value_that_git_brings_back_is_no_new_reset(world):
    await populate(world)
    releases = releases_of_all(world)
    for value in ("from git", "by hand", "from git"):
        world.reset(value=value)
        await elapse(15)
    await restart_operator(world)
    assert (len(releases), events(world, "default").count("ResetIgnored")) == (2, 1)
    await roll_back(world, LAST)
    assert (len(releases), Resource.parse(BMSC, world.store.get(BMSC, "default")).reset) == (2, "from git")


@scenario()
async def test_a_restore_of_what_the_last_release_stored_is_still_reset(world):
    await populate(world)
    await roll_back(world, LAST)
    restore = world.store.snapshot()
    await restart_operator(world)
    world.delete("own")
    await elapse(10)
    releases = releases_of_all(world)
    restore()
    for kind in CACHED_KINDS:
        world.pods[-1].break_watch(kind, 1)
    await elapse(30)
    assert (len(releases), len(world.core.flows())) == (1, 4)
    promises.status_is_true(world)


def amend_status(world, kind, name, state=(), **fields):
    body = world.store.get(kind, name)
    state = {"state": body["status"].get("state", {}) | dict(state)} if state else {}
    world.store.save(kind, body | {"status": body["status"] | fields | state})


@pytest.mark.parametrize(
    ("state", "said"),
    [
        ({"journal": "M 1 TMGI 1 - - -"}, "the journal line 'M 1 "),
        ({"journal": "S! 1 TMGI 1 - - -"}, "the journal line 'S! 1 "),
        ({"journal": "*! moving\n\npaused"}, "the journal line '*! moving', the journal line 'paused'"),
        ({"journal": "U 1 TMGI 1 - 70000 -"}, "the journal line 'U 1 "),
        ({"journal": "\x1b[2J"}, "the journal line '\\x1b[2J'"),
        ({"unpooled": "v2 TMGI"}, "the unpooled line 'v2 "),
        ({"movingTo": "east"}, "Bmsc status.state.movingTo"),
        ({"journal": "A 1 TMGI 1 - - - and more", "writer": "later resets= and-more"}, None),
    ],
)
@scenario()
async def test_what_a_later_release_has_stored_on_the_bmsc_is_skipped_and_named(world, state, said):
    flows = await populate(world)
    world.pods[0].kill()
    tmgi = flows["own"].lease.tmgi
    amend_status(world, BMSC, "default", {name: text.replace("TMGI", tmgi) for name, text in state.items()})
    await restart_operator(world)
    world.add_bearer("new", [5])
    await elapse(30)
    assert ({name: world.flow(name) for name in NAMES}, len(world.core.flows())) == (flows, 5)
    assert [said in message for message in event_messages(world, "StateSkipped")] == ([True] if said else [])


@scenario()
async def test_fields_that_a_later_release_has_given_bearers_and_pools_are_skipped_and_named(world):
    flows = await populate(world)
    world.pods[0].kill()
    amend_status(world, BEARER, "own", {"site": "east"}, phase="Migrating", offAirSeconds=1)
    amend_status(world, POOL, "p", reserved=1)
    await restart_operator(world)
    assert ({name: world.flow(name) for name in NAMES}, world.status("own")["phase"]) == (flows, "Active")
    (said,) = event_messages(world, "StateSkipped")
    assert said.endswith("MbmsBearer status.offAirSeconds, MbmsBearer status.state.site, TmgiPool status.reserved.")
