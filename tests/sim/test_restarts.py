"""A changed Restart-Counter, which may or may not mean that the BM-SC has lost what we held."""

import pytest

from mbms_operator.api.kinds import BEARER, BMSC
from mbms_operator.mb2.messages import TmgiAllocationResponse
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.scenario import (
    START,
    actions,
    add_group,
    elapse,
    event_messages,
    health,
    indications,
    list_bearers,
    listed,
    on_each_write,
    restart_operator,
    story,
    time_until,
    upset,
)


@pytest.mark.parametrize("sign", ["higher counter", "lower counter", "state id"])
@story()
async def test_a_bmsc_that_has_kept_its_state_keeps_our_bearers(world, sign):
    world.configure_lab(withoutFeatures=["Heartbeat"] if sign == "state id" else [])
    world.core.restart_counter = 9
    await elapse(40)
    flows = await list_bearers(world, "x", "y")
    restarts = world.status("default", BMSC)["restarts"] + 1
    world.core.restart_counter = 3 if sign == "lower counter" else 9
    lineups = on_each_write(world, lambda: len(listed(world)))
    world.middle.sent.clear()
    world.middle.restart_bmsc(keep_state=True)
    await elapse(5)
    assert (0 in lineups, list(listed(world))) == (True, ["x", "y"])
    assert world.status("default", BMSC)["restarts"] == restarts
    assert not any(action.release or action.release_all or action.allocate for action in actions(world))
    await restart_operator(world)
    assert ([world.flow(name) for name in "xy"], "lastInterruption" in world.status("x")) == (flows, False)


@story()
async def test_survivors_are_stored_above_the_epoch_where_every_release_keeps_them(world):
    lost, kept, also_lost = await list_bearers(world, "lost", "kept", "also-lost")
    for flow in (lost, also_lost):
        world.core.release(flow.lease.client, flow.lease.tmgi)
    world.middle.restart_bmsc(keep_state=True)
    await elapse(5)
    assert world.status("default", BMSC)["state"]["epoch"] == world.status("kept")["state"]["grant"] - 1
    assert (world.flow("kept"), world.status("also-lost")["lastInterruption"]["reason"]) == (kept, "BmscRestarted")
    promises.status_is_true(world)


@story()
async def test_a_bmsc_that_refuses_a_whole_renewal_for_one_lost_tmgi_keeps_the_others(world):
    *kept, lost = await list_bearers(world, "x", "y", "z", "lost")
    allocate = world.core.allocate
    world.core.allocate = lambda client, count, renew, now: (
        allocate(client, count, renew, now)
        if client.leases.keys() >= set(renew)
        else TmgiAllocationResponse(result=1 << 3)
    )
    world.core.release(lost.lease.client, lost.lease.tmgi)
    world.middle.restart_bmsc(keep_state=True)
    await elapse(5)
    assert [world.flow(name) for name in "xyz"] == kept
    promises.status_is_true(world)


@story(front="Relay", reuseIdentifiers=True)
async def test_a_restart_needs_no_release(world):
    await list_bearers(world, "x", "y")
    world.middle.sent.clear()
    world.middle.restart_bmsc()
    await elapse(1)
    assert [health(world, name) for name in "xy"] == ["Ready OnAir"] * 2
    assert [action.procedure for action in actions(world)][:3] == ["renew", "renew", "allocate"]
    await elapse(60)
    assert not any(action.release or action.release_all for action in actions(world))
    promises.status_is_true(world)


@pytest.mark.parametrize("keep_state", [False, True])
@pytest.mark.parametrize("fault", ["lost", "relay error"])
@story(front="Relay")
async def test_renewals_that_get_no_answer_hold_up_the_restoration_for_the_request_timer(world, fault, keep_state):
    (old,) = await list_bearers(world, "x")
    upset(world, lambda action: old.lease.tmgi in action.renew, fault, times=1000)
    world.middle.restart_bmsc(keep_state=keep_state)
    assert 4 < await time_until(lambda: set(world.core.flows()) - {old}) < 7
    await elapse(5)
    promises.status_is_true(world)


@story(front="Relay")
async def test_the_new_counter_is_stored_only_with_the_fate_of_the_old_tmgis(world):
    (old,) = await list_bearers(world, "x")
    upset(world, lambda action: action.renew, "lost", times=1000)

    stored = []
    world.store.listeners.append(lambda kind, body, _: kind is BMSC and stored.append(body["status"]))
    world.middle.restart_bmsc(keep_state=True)
    await elapse(1)
    world.edit("default", BMSC, limits={"requestsInFlight": 9})
    await elapse(10)
    assert next(it for it in stored if it["observedGeneration"] == 2)["restartCounter"] == 1
    first = next(it for it in stored if it["restartCounter"] == 2)
    assert (first["state"]["journal"].split()[::2], first["restarts"]) == (["R", old.lease.tmgi], 1)


@pytest.mark.parametrize("why", ["audits are off", "it refuses audits", "suspended"])
@story()
async def test_a_survivor_that_cannot_be_audited_is_replaced(world, why):
    world.edit("default", BMSC, audit={"flows": why != "audits are off"})
    world.configure_lab(refuseAudits=why == "it refuses audits")
    (old,) = await list_bearers(world, "x")
    world.edit("x", suspend=why == "suspended")
    await elapse(1)
    world.middle.restart_bmsc(keep_state=True)
    await time_until(lambda: not listed(world))
    ports = on_each_write(world, lambda: listed(world).get("x", {}).get("port"))
    await elapse(15)
    assert (world.flow("x") in (None, old), old.port in ports) == (False, False)
    assert "no audit can tell" in event_messages(world, "TmgiReplaced")[0]
    promises.status_is_true(world)


@story(front="Relay", reuseIdentifiers=True)
async def test_a_renewal_that_works_only_because_the_number_was_granted_anew_brings_no_port_back(world):
    (old,) = await list_bearers(world, "x")
    world.carriers["default"].restart_silently()
    upset(world, lambda action: action.allocate, "answer lost")
    world.add_bearer("y", [2])
    await time_until(lambda: world.status("default", BMSC)["restarts"])
    ports = on_each_write(world, lambda: listed(world).get("x", {}).get("port"))
    await elapse(40)
    assert (world.flow("x").lease.tmgi, old.port in ports) == (old.lease.tmgi, False)
    promises.status_is_true(world)


@pytest.mark.parametrize("crashes", [False, True])
@story(serviceAreas=[1])
async def test_a_final_refusal_holds_only_until_the_bmsc_restarts(world, crashes):
    world.add_bearer("x", [2])
    await elapse(5)
    world.configure_lab(serviceAreas=None)
    await restart_operator(world)
    await elapse(100)
    assert health(world, "x") == "Stalled UnknownServiceArea"
    world.store.refuses = lambda method, path, body: crashes and ("mbmsbearers" in path or "S " in str(body))
    world.middle.restart_bmsc()
    await elapse(5)
    if crashes:
        world.pods[-1].kill()
        world.store.refuses = lambda *_: False
        await restart_operator(world)
    assert health(world, "x") == "Ready OnAir"


@story()
async def test_a_lowered_limit_on_bearers_keeps_none_off_air_whatever_restarts(world):
    await list_bearers(world, "x", "y", "z")
    world.edit("default", BMSC, namespaceLimits=[{"maxBearers": 1}])
    world.configure_lab(tmgiQuota=0)
    world.middle.restart_bmsc()
    await elapse(10)
    world.add_bearer("new", priority=1)
    await restart_operator(world)
    world.configure_lab(tmgiQuota=9)
    await elapse(40)
    assert [world.reason(name) for name in ("x", "y", "z", "new")] == ["OnAir"] * 3 + ["BearerQuotaExceeded"]


@story()
async def test_the_most_urgent_are_listed_again_before_the_rest_of_a_large_fleet_is_looked_at(world):
    world.faults.api_latency, world.faults.in_order = 0.002, True
    world.add_lineup("l", selector={"matchLabels": {"team": "emergency"}})
    for number in range(4000):
        world.add_bearer(f"b{number}", priority=9, namespace="b")
    for name in "xyz":
        world.add_bearer(name, priority=1)
        world.label(name, team="emergency")
    await elapse(30)
    progress = []
    world.store.listeners.append(
        lambda kind, *_: kind is not BEARER and progress.append((len(listed(world)), len(world.core.leases)))
    )
    world.lab.restart(keep_connections=True)
    await elapse(30)
    assert next(it for it in progress[1:] if it[0]) == (3, 3)
    assert len(world.core.flows()) == 4003


async def restore_a_fleet(world, priorities, **slowness):
    """Returns when the first bearer's status first showed its new flow, and how many flows were on air by then."""
    world.faults.api_latency, world.faults.in_order = 0.002, True
    for number, priority in enumerate(priorities):
        world.add_bearer(f"b{number}", [number], priority=priority)
    await elapse(30)
    world.configure_lab(**slowness)
    began, shown = clock.now(), []

    def note(kind, *_):
        if kind is BEARER and not shown and world.status("b0").get("lastInterruption") and world.flow("b0"):
            shown.extend((clock.now() - began, len(world.core.flows())))

    world.store.listeners.append(note)
    world.lab.restart(keep_connections=True)
    await elapse(30)
    promises.status_is_true(world)
    return shown


@story()
async def test_no_status_competes_with_a_quick_restoration(world):
    _, on_air = await restore_a_fleet(world, [2] * 100 + [9] * 900)
    assert on_air == 1000


@pytest.mark.parametrize(("urgent", "longest"), [(3, 0.3), (100, 1.0)])
@story()
async def test_the_status_of_the_most_urgent_does_not_wait_for_a_slow_restoration(world, urgent, longest):
    seconds, on_air = await restore_a_fleet(world, [2] * urgent + [9] * 2000, startDelay=0.002)
    assert (seconds < longest, on_air < 2000) == (True, True)


@story()
async def test_no_start_is_sent_on_a_tmgi_from_before_the_restart(world):
    await add_group(world, "x")
    world.configure_lab(answerDelay=2.0)
    world.lab.restart(keep_connections=True)
    world.add_bearer("y", [2], pool="p", tmgiGroup="g")
    world.middle.sent.clear()
    await elapse(1.5)
    assert START not in indications(world)
    await elapse(20)
    assert world.flow("x").lease is world.flow("y").lease
