"""Single procedures, as the clauses have them."""

from mbms_operator.api.kinds import BMSC, POOL
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.results import DeallocationResult
from tests.sim.scenario import actions, elapse, events, scenario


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


@scenario()
async def test_no_gar_is_longer_than_relays_take(world):
    for number in range(40):
        world.add_bearer(f"b{number}", area={"cells": [{"plmn": "001-01", "eci": eci} for eci in range(1000)]})
    await elapse(10)
    world.middle.sent.clear()
    world.middle.restart_bmsc()
    await elapse(10)
    sizes = [len(avps.GCS_ACTION.request.encode(fields)) for fields in world.middle.sent]
    assert (40_000 < max(sizes) <= 60_000, len(world.core.flows())) == (True, 40)


@scenario()
async def test_each_tmgi_of_a_release_has_its_own_result_and_only_a_failed_one_is_repeated(world):
    world.add_pool("p", 3)
    await elapse(2)
    (done, failing, unknown), release = world.core.leases, world.core.release
    release(world.core.leases[unknown].client, unknown)
    results = [DeallocationResult.SYSTEM_ERROR] * 2
    world.core.release = lambda client, tmgi: results.pop() if tmgi == failing and results else release(client, tmgi)
    world.edit("p", POOL, size=0)
    await elapse(60)
    releases = [action.release for action in actions(world) if action.release]
    assert (releases, world.core.leases) == ([(done,), (failing, unknown), (failing,), (failing,)], {})
