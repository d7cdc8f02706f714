import pytest

from mbms_operator.api.kinds import BEARER, BMSC, LINEUP
from mbms_operator.mb2.values import StartStopIndication
from mbms_operator.reconcile.store.lineups import index as lineup_index
from mbms_operator.reconcile.store.lineups import status as lineup_status
from tests.sim import promises
from tests.sim.scenario import (
    cut_the_link,
    elapse,
    health,
    indications,
    listed,
    restart_operator,
    scenario,
    story,
    writes,
)

STREAMS = [{"port": 5004, "group": "233.252.0.1:5004"}, {"port": 5006, "group": "[ff3e::1]:5006"}]


def ports_listed_at_each_start(world):
    seen = []

    def note(action, _):
        if any(request.indication == StartStopIndication.START for request in action.bearers):
            seen.append({entry["port"] for entry in listed(world).values()})

    world.core.watchers.append(note)
    return seen


@scenario()
async def test_an_entry_has_all_that_a_sender_and_an_announcer_need(world):
    world.add_lineup("l")
    world.add_bearer("x", [101, 482], area={"cells": [{"plmn": "001-01", "eci": 7}]}, userPlane={"streams": STREAMS})
    world.add_bearer("idle", active=False, userPlane={"streams": [STREAMS[0] | {"port": 6000}]})
    world.add_bearer("elsewhere", namespace="b")
    await elapse(3)
    flow, status = world.flow("x"), world.status("l", LINEUP)
    assert listed(world) == {
        "x": {
            "name": "x",
            "tmgi": flow.lease.tmgi,
            "flowId": flow.id,
            "address": "127.0.0.1",
            "port": flow.port,
            "qci": 65,
            "maxBitrate": 64_000,
            "serviceAreas": "101,482",
            "serviceAreasHex": "0065,01E2",
            "cells": "001-01:7",
            "radioFrequencies": ",".join(map(str, world.status("x")["radioFrequencies"])),
            "streams": "5004=233.252.0.1:5004,5006=[ff3e::1]:5006",
        }
    }
    assert (status["selected"], status["onAir"], status["streamPorts"]) == (2, 1, "5004,5006,6000")
    assert health(world, "l", LINEUP) == "Ready Listed"
    indications(world)
    world.edit("x", userPlane={"streams": STREAMS[:1]})
    await elapse(2)
    assert (listed(world)["x"]["streams"], indications(world)) == ("5004=233.252.0.1:5004", [])
    before = writes(world, "l")
    await restart_operator(world)
    await elapse(4000)
    assert writes(world, "l") == before


@scenario()
async def test_it_follows_labels_selectors_deletions_and_its_bmsc(world):
    world.add_carrier("second")
    world.add_lineup("l", selector={"matchLabels": {"team": "fire"}})
    for name in "xy":
        world.add_bearer(name)
    world.add_bearer("far", bmscRef={"name": "second"})
    await elapse(3)
    steps = [
        (lambda: [world.label(name, team="fire") for name in ("x", "y", "far")], "xy"),
        (lambda: world.label("x", team="police"), "y"),
        (lambda: world.edit("l", LINEUP, selector=None), "xy"),
        (lambda: world.edit("y", active=False), "x"),
        (lambda: world.edit("y", active=True), "xy"),
        (lambda: world.delete("x", force=True), "y"),
        (lambda: world.delete("default", BMSC, force=True), ""),
    ]
    for step, names in steps:
        step()
        await elapse(2)
        assert "".join(listed(world)) == names
    assert health(world, "l", LINEUP) == "Reconciling BmscNotFound"


@pytest.mark.parametrize("loss", ["restart", "restart while no operator runs", "termination", "reset"])
@story(reusePorts=False, reuseIdentifiers=False)
async def test_old_ports_leave_before_the_first_start_and_new_ones_come_before_status(world, loss):
    world.add_lineup("l")
    for number in range(80):
        world.add_bearer(f"b{number}")
    await elapse(10)
    before = listed(world)
    lost = {entry["port"] for name, entry in before.items() if loss != "termination" or name == "b0"}
    at_starts, early = ports_listed_at_each_start(world), []

    def note(kind, body, _):
        port = body["status"].get("userPlane", {}).get("port") if kind is BEARER else None
        early.extend([body] if port and listed(world).get(body["metadata"]["name"], {}).get("port") != port else [])

    world.store.listeners.append(note)
    world.store.slowness = lambda path: 0.4 if "lineups" in path else 0
    if "no operator" in loss:
        world.pods[0].kill()
        world.start_pod()
    {"termination": lambda: world.terminate(world.flow("b0")), "reset": world.reset}.get(
        loss, world.middle.restart_bmsc
    )()
    await elapse(15)
    assert (len(at_starts) > 0, [it & lost for it in at_starts if it & lost], early) == (True, [], [])
    promises.lineups_are_true(world)
    assert listed(world)["b0"].get("previousTmgi") == (None if loss == "termination" else before["b0"]["tmgi"])


@pytest.mark.parametrize("trouble", ["hangs", "refused"])
@story()
async def test_a_lineup_that_cannot_be_written_holds_up_neither_the_air_nor_status_for_long(world, trouble):
    world.add_lineup("l")
    world.add_bearer("x")
    await elapse(3)
    flow = world.flow("x")
    world.store.slowness = lambda path: 60 if "lineups" in path and trouble == "hangs" else 0
    world.store.refuses = lambda method, path, body: "lineups" in path and "bearers" in body["status"]
    world.terminate(flow)
    await elapse(1.5)
    assert len(world.core.flows()) == 1
    await elapse(4)
    assert world.flow("x") not in (None, flow)
    assert trouble == "hangs" or (health(world, "l", LINEUP), listed(world)) == ("Reconciling WriteRefused", {})
    world.store.slowness, world.store.refuses = lambda _: 0, lambda *_: False
    await elapse(70)
    promises.lineups_are_true(world)


@scenario(reuseIdentifiers=True)
async def test_the_previous_tmgi_is_never_the_present_one_and_outlasts_our_restart(world):
    world.add_bearer("x", priority=9)
    await elapse(3)
    first = world.status("x")["tmgi"]
    world.middle.restart_bmsc()
    await elapse(5)
    assert (world.status("x")["tmgi"], world.status("x").get("previousTmgi")) == (first, None)
    world.add_bearer("urgent", priority=1)
    await elapse(3)
    world.middle.restart_bmsc()
    await elapse(5)
    await restart_operator(world)
    assert (world.status("x")["tmgi"] != first, world.status("x")["previousTmgi"]) == (True, first)


@scenario()
async def test_a_path_failure_and_an_unprotected_port_are_not_listed(world):
    world.configure_lab(pathFailure=600.0, security="Never")
    world.add_lineup("l")
    world.add_bearer("x")
    world.add_bearer("y")
    await elapse(3)
    world.edit("y", suspend=True, userPlane={"security": "Required"})
    await elapse(2)
    assert (list(listed(world)), len(world.core.flows())) == (["x"], 2)
    cut_the_link(world)
    await elapse(40)
    assert listed(world) == {}
    cut_the_link(world, False)
    await elapse(30)
    assert list(listed(world)) == ["x"]


@scenario()
async def test_past_its_limits_it_says_so_and_lists_the_most_urgent(world):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(lineup_status, "MAX_LISTED_BEARERS", 2)
        patch.setattr(lineup_index, "MAX_LINEUPS_PER_NAMESPACE", 1)
        for name in ("l", "later"):
            world.add_lineup(name)
            await elapse(2)
        for name, priority in (("a", 9), ("b", 2), ("c", 1)):
            world.add_bearer(name, priority=priority)
        await elapse(3)
        assert (health(world, "l", LINEUP), list(listed(world))) == ("Stalled LineupTooLarge", ["b", "c"])
        assert (health(world, "later", LINEUP), listed(world, "later")) == ("Reconciling TooManyLineups", {})
        world.delete("l", LINEUP)
        world.delete("b")
        await elapse(3)
        assert (health(world, "later", LINEUP), list(listed(world, "later"))) == ("Ready Listed", ["a", "c"])


@scenario()
async def test_one_tenants_lineups_are_written_within_a_budget_that_leaves_anothers_alone(world):
    world.add_lineup("other", "b")
    world.add_bearer("x")
    for number in range(30):
        world.add_lineup(f"l{number}", selector={"matchLabels": {"on": "1"}})
    await elapse(20)
    world.store.writes.clear()
    for turn in range(600):
        world.label("x", on=str(turn % 2))
        await elapse(0.1)
    assert 240 < sum(kind is LINEUP for _, kind, _ in world.store.writes) <= 240 + 10 * 60 + 2
    world.add_bearer("y", namespace="b")
    await elapse(1)
    assert list(listed(world, "other", "b")) == ["y"]
    await elapse(5)
    assert {len(listed(world, f"l{number}")) for number in range(30)} == {1}
