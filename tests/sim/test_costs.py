"""What keeps the operator quick and small. Time is virtual, so these count and do not measure."""

import gc
from collections import Counter
from unittest import mock

from mbms_operator.mb2.values import Area
from mbms_operator.reconcile.bearer.records import Bearer, Flow, TmgiGrant
from mbms_operator.reconcile.requests.journal_entry import JournalEntry
from mbms_operator.reconcile.store.write_queue import CONCURRENT_WRITES
from tests.sim import promises
from tests.sim.scenario import elapse, health, scenario, writes

BURST = 400


async def begin_burst(world):
    for number in range(BURST):
        world.add_bearer(f"b{number}", [number], priority=9)
    while len(world.store.writes) < BURST / 4:
        await elapse(0.001)


@scenario()
async def test_a_burst_shares_its_allocations_and_journal_writes(world):
    await begin_burst(world)
    await elapse(10)
    promises.status_is_true(world)
    assert world.lab.requests["allocate"] < 10 and writes(world, "default") < 20


@scenario()
async def test_an_emergency_bearer_overtakes_a_burst(world):
    await begin_burst(world)
    world.add_bearer("urgent", [BURST], priority=1)
    before = len(world.store.writes)
    while not world.flow("urgent"):
        await elapse(0.001)
    assert health(world, "urgent") == "Ready OnAir"
    assert len(world.store.writes) - before < 4 * CONCURRENT_WRITES


@scenario()
async def test_what_a_restart_or_a_deletion_ends_leaves_memory(world):
    def remembered():
        gc.collect()
        return Counter(type(it) for it in gc.get_objects() if isinstance(it, Bearer | TmgiGrant | Flow | JournalEntry))

    before = remembered()
    for name in "xyz":
        world.add_bearer(name)
    await elapse(2)
    world.middle.restart_bmsc()
    await elapse(5)
    world.delete("z")
    await elapse(5)
    assert remembered() - before == {Bearer: 2, TmgiGrant: 2, Flow: 2}


@scenario()
async def test_no_garbage_is_collected_in_the_first_moments_after_a_restart(world):
    world.add_bearer("x")
    await elapse(2)
    world.lab.restart(keep_connections=True)
    await elapse(0.2)
    was_enabled = gc.isenabled()
    await elapse(1)
    assert (was_enabled, gc.isenabled()) == (False, True)


@scenario(areaCapacity=0)
async def test_bearers_that_lack_capacity_in_different_areas_are_not_compared(world):
    with mock.patch.object(Area, "overlaps", autospec=True, side_effect=Area.overlaps) as overlaps:
        for number in range(BURST):
            world.add_bearer(f"b{number}", [number], priority=1 + number % 14)
        await elapse(10)
    assert {health(world, f"b{number}") for number in range(BURST)} == {"Reconciling ResourcesExceeded"}
    assert overlaps.call_count < BURST
