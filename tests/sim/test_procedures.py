"""Procedures that the BM-SC begins."""

import asyncio

from mbms_operator.api.kinds import BMSC, POOL
from mbms_operator.lab.procedures import Procedures
from mbms_operator.mb2.messages import Action
from tests.sim.scenario import START, bearer_requests, elapse, events, fail_next, scenario
from tests.sim.world import QUARANTINE


@scenario()
async def test_an_expired_tmgi_is_replaced_for_its_pool_and_its_whole_group(world):
    world.add_pool("p", 1)
    for area, name in enumerate(("x", "y")):
        world.add_bearer(name, [area], pool="p", tmgiGroup="g")
    await elapse(20)
    expired = world.status("x")["tmgi"]
    world.expire(expired)
    await elapse(2)
    (held,) = world.status("p", POOL)["tmgis"]
    assert [world.flow(name).lease.tmgi for name in ("x", "y")] == [held["tmgi"]] * 2 != [expired] * 2
    assert (world.status("x")["lastInterruption"]["reason"], events(world, "x")[-1]) == ("TmgiExpired", "Restored")


@scenario({"timers": {"heartbeat": "1h"}}, heartbeat=5.0, pathFailure=20.0)
async def test_the_bmscs_heartbeat_is_answered_with_our_counter(world):
    world.add_bearer("x")
    await elapse(1)
    flow, (client,) = world.flow("x"), world.core.clients.values()
    world.middle.sent.clear()
    client.restart_counter = None
    await elapse(60)
    assert (world.middle.sent, world.flow("x")) == ([], flow)
    assert client.restart_counter == world.status("default", BMSC)["state"]["ownRestartCounter"]


@scenario(pathFailure=40.0)
async def test_a_client_that_stays_away_loses_everything(world):
    world.add_bearer("x")
    await elapse(1)
    world.pods[0].kill()
    await elapse(35)
    assert len(world.core.flows()) == 1
    await elapse(10)
    assert not world.core.leases


@scenario(reuseIdentifiers=True, pathFailure=1000.0)
async def test_a_late_start_on_a_tmgi_leaked_after_an_unseen_restart_leaves_no_orphan(world):
    world.add_bearer("x", active=False)
    await elapse(1)
    fail_next(world, START, "lost")
    world.middle.sent.clear()
    world.edit("x", active=True)
    await elapse(1)
    (late,) = bearer_requests(world)
    world.middle.down = True
    world.middle.drop()
    world.lab.restart(keep_connections=True)
    now = asyncio.get_running_loop().time()
    unseen = Procedures(world.core, world.core.client("gcsas.example.org", "example.org", now), now, 0)
    assert unseen.carry_out(Action(allocate=1, bearers=(late,)), allocates=True).bearers[0].succeeded
    await elapse(2 * QUARANTINE)
    world.middle.down = False
    await elapse(20)
    assert world.core.flows() == [world.flow("x")]
