"""Procedures that the BM-SC begins."""

from mbms_operator.api.kinds import BMSC, POOL
from tests.sim.scenario import elapse, events, scenario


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
