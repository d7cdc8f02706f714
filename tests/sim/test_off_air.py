"""The log, the metrics and status say who was off air, why, and for how long."""

import json
import logging
from datetime import datetime

import pytest
from prometheus_client.parser import text_string_to_metric_families

from mbms_operator.api.kinds import BMSC, LINEUP
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support import clock
from mbms_operator.support.logs import LogFormat, _Formatter
from tests.sim.scenario import add_group, cut_the_link, elapse, events, in_seconds, restart_operator, story

SINCE = "mbms_bearer_off_air_since_timestamp_seconds"
SECONDS = "mbms_bearer_off_air_seconds_total"


@pytest.fixture
def lines(caplog):
    """A function that returns the JSON lines since its last call."""
    caplog.set_level(logging.INFO, "mbms_operator")

    def take():
        records = [record for record in caplog.records if not record.name.startswith("mbms_operator.lab")]
        caplog.clear()
        return [json.loads(_Formatter(LogFormat.JSON).format(record)) for record in records]

    return take


def changes(lines):
    return [line for line in lines() if "event" in line]


def told(lines):
    return [(line["event"], line.get("reason"), "offAirSeconds" in line) for line in changes(lines)]


def samples(world, name):
    families = text_string_to_metric_families(world.living_pods()[0].metrics.exposition().decode())
    return [sample for family in families for sample in family.samples if sample.name == name]


def off_air(world):
    return {sample.labels["bearer"]: sample.labels["reason"] for sample in samples(world, SINCE)}


def seconds(world):
    return {sample.labels["bearer_namespace"]: sample.value for sample in samples(world, SECONDS)}


def time_of(line):
    return datetime.fromisoformat(line["time"]).timestamp()


@story()
async def test_a_restart_leaves_two_lines_for_every_bearer_with_its_true_times(world, lines):
    names = [f"b{number}" for number in range(150)]
    for name in names:
        world.add_bearer(name)
    await elapse(20)
    old_tmgis = {name: world.status(name)["tmgi"] for name in names}
    assert {line["name"]: line["tmgi"] for line in changes(lines)} == old_tmgis
    seconds_before = seconds(world)["a"]
    started_at = {}
    world.core.watchers.append(lambda action, _: started_at.update({it.tmgi: clock.wall() for it in action.bearers}))
    world.configure_lab(startDelay=0.01)
    world.middle.restart_bmsc(world.lab)
    await elapse(30)

    logged = changes(lines)
    off = {line["name"]: line for line in logged[: len(names)]}
    on = {line["name"]: line for line in logged[len(names) :]}
    assert (len(logged), off.keys(), on.keys()) == (2 * len(names), set(names), set(names))
    assert len({line["time"] for line in off.values()}) == 1
    for name in names:
        shown = [off[name][field] for field in ("event", "namespace", "bmsc", "tmgi", "reason", "level")]
        assert shown == ["BearerOffAir", "a", "default", old_tmgis[name], "BmscRestarted", "warning"]
        assert (on[name]["event"], on[name]["tmgi"]) == ("BearerOnAir", world.status(name)["tmgi"])
        assert on[name]["offAirSeconds"] == pytest.approx(time_of(on[name]) - time_of(off[name]), abs=0.002)
        assert 0 <= time_of(on[name]) - started_at[on[name]["tmgi"]] < 1.5
        assert off[name]["unreachableSeconds"] > 0.2
    total = sum(line["offAirSeconds"] for line in on.values())
    assert (off_air(world), seconds(world)["a"] - seconds_before) == ({}, pytest.approx(total, abs=0.1))


@story()
async def test_a_leader_that_stops_writes_the_lines_that_wait(world, lines):
    for number in range(150):
        world.add_bearer(f"b{number}")
    await elapse(20)
    lines()
    world.reset()
    await elapse(0.05)
    world.pods[0].controller.supervisors["default"].load_again()
    world.pods[0].terminate()
    await elapse(2)
    assert told(lines) == [("BearerOffAir", "Reset", False)] * 150


@story()
async def test_each_way_off_the_air_is_told_with_its_reason(world, lines):
    world.add_bearer("x")
    await elapse(3)
    assert told(lines) == [("BearerOnAir", None, False)]

    def lost_and_back(reason):
        return [("BearerOffAir", reason, False), ("BearerOnAir", reason, True)]

    for act, expected in (
        (lambda: world.terminate(world.flow("x")), lost_and_back("BearerTerminated")),
        (lambda: world.expire(world.status("x")["tmgi"]), lost_and_back("TmgiExpired")),
        (lambda: world.edit("x", qos={"qci": 66}), lost_and_back("Replacing")),
        (lambda: world.edit("x", area={"serviceAreas": [2]}), []),
        (lambda: world.edit("x", active=False), [("BearerOffAir", "Inactive", False)]),
        (lambda: world.edit("x", active=True, startTime=in_seconds(100)), []),
        (lambda: None, [("BearerOnAir", None, False)]),
        (lambda: world.edit("x", stopTime=in_seconds(5)), [("BearerOffAir", "Completed", False)]),
        (lambda: world.edit("x", stopTime=None), [("BearerOnAir", None, False)]),
        (lambda: world.delete("x"), [("BearerOffAir", "Deleted", False)]),
        (lambda: world.add_bearer("x"), [("BearerOnAir", None, False)]),
        (lambda: world.delete("x", force=True), [("BearerOffAir", "Deleted", False)]),
    ):
        act()
        await elapse(70)
        assert (told(lines), off_air(world)) == (expected, {})


@story()
async def test_an_outage_keeps_its_beginning_across_leaders_and_is_counted_once(world, lines):
    world.add_bearer("x")
    await elapse(3)
    world.configure_lab(areaCapacity=0)
    world.terminate(world.flow("x"))
    await elapse(100)
    (_, went_off) = changes(lines)
    (series,) = samples(world, SINCE)
    assert series.labels == {"bmsc": "default", "bearer_namespace": "a", "bearer": "x", "reason": "ResourcesExceeded"}
    assert (
        series.value
        == clock.parse_rfc3339(world.status("x")["offAirSince"])
        == pytest.approx(time_of(went_off), abs=0.002)
    )
    assert seconds(world)["a"] == pytest.approx(100, abs=1)

    await restart_operator(world)
    assert (changes(lines), samples(world, SINCE), seconds(world)["a"] < 8) == ([], [series], True)
    world.configure_lab(areaCapacity=None)
    await elapse(70)
    (came_back,) = changes(lines)
    assert came_back["offAirSeconds"] == pytest.approx(time_of(came_back) - time_of(went_off), abs=0.003)
    assert (came_back["reason"], off_air(world), world.status("x").get("offAirSince")) == ("BearerTerminated", {}, None)


@story(pathFailure=3600.0)
async def test_a_path_failure_counts_as_off_air_until_the_flow_is_confirmed_or_no_longer_wanted(world, lines):
    world.add_bearer("x")
    world.add_bearer("y", [2])
    await elapse(3)
    lines()
    cut_the_link(world)
    await elapse(150)
    assert off_air(world) == {"x": "PathFailure", "y": "PathFailure"}
    assert [round(line["unreachableSeconds"]) for line in changes(lines)] == [120, 120]
    world.edit("y", active=False)
    await elapse(1)
    assert told(lines) == [("BearerNoLongerWanted", "Inactive", True)]
    cut_the_link(world, down=False)
    await elapse(30)
    assert ("BearerOnAir", "PathFailure", True) in told(lines)


@story(serviceAreas=[1])
async def test_only_a_bearer_that_should_be_on_air_has_a_series(world):
    world.add_bearer("good")
    world.add_bearer("refused", [9])
    world.add_bearer("homeless", pool="missing")
    for pool in (None, "missing"):
        world.add_bearer(f"inactive-{pool}", [9], pool=pool, active=False)
        world.add_bearer(f"later-{pool}", [9], pool=pool, startTime=in_seconds(600))
        world.add_bearer(f"over-{pool}", [9], pool=pool, stopTime=in_seconds(-1))
        world.add_bearer(f"suspended-{pool}", [9], pool=pool, suspend=True)
    await elapse(5)
    assert off_air(world) == {"refused": "UnknownServiceArea", "homeless": "PoolNotFound"}
    assert [sample.value for sample in samples(world, "mbms_bearers_wanted")] == [2]


@story()
async def test_every_line_about_an_object_or_a_peer_has_it_as_a_field(world, lines):
    await add_group(world, "x", "y")
    world.store.refuses = lambda method, path, body: path.endswith("/y/status") or "/events" in path
    world.middle.restart_bmsc(world.lab)
    await elapse(20)
    world.store.down = True
    await elapse(10)
    world.store.down = False
    await restart_operator(world)
    logged = lines()
    for mention, fields in (
        ("a/x", {"kind": "MbmsBearer", "namespace": "a", "name": "x", "bmsc": "default"}),
        ("a/y", {"kind": "MbmsBearer", "namespace": "a", "name": "y", "bmsc": "default"}),
        ("127.0.0.1:3868", {"bmsc": "default"}),
        ("Peer 127.0.0.1:3868", {"peer": "127.0.0.1:3868"}),
        ("Bmsc default", {"kind": "Bmsc", "name": "default", "bmsc": "default"}),
        ("Lease default/", {"bmsc": "default"}),
    ):
        mentioning = [line for line in logged if mention in line["message"]]
        assert mentioning, mention
        assert [line for line in mentioning if not fields.items() <= line.items()] == []


@story()
async def test_a_lineup_warns_of_a_shared_stream_port_unless_that_is_meant(world):
    def streams(port, **more):
        return {"streams": [{"port": port, "group": "233.252.0.1:5004", **more}]}

    def warning():
        status = world.status("l", LINEUP)
        assert condition(status, "Ready")["status"] == "True"
        return condition(status, "StreamPortsDistinct").get("message")

    world.add_lineup("l")
    await add_group(world, "north", "south", userPlane=streams(5000))
    world.add_bearer("fire", userPlane=streams(5004))
    await elapse(3)
    assert warning() is None
    world.add_bearer("police", userPlane=streams(5004), active=False)
    for name in ("fire", "police"):
        await elapse(3)
        assert "port 5004 goes to fire, police." in warning()
        world.edit(name, userPlane=streams(5004, shared=True))
    await elapse(3)
    assert warning() is None


@story({"userPlane": {"localAddresses": ["192.0.2.0/24"]}})
async def test_a_service_that_loses_its_endpoints_gets_one_warning(world):
    local = {"address": "192.0.2.1", "port": 1, "multicastAddresses": ["233.252.0.1"], "sourceAddresses": ["192.0.2.2"]}
    world.add_bearer("x", userPlane={"service": {}, "local": local | {"tunnelId": 1}})
    await elapse(5)
    assert (world.reason("x", type="ServiceReady"), events(world, "x")) == ("Published", ["Activated"])
    world.edit("default", BMSC, userPlane={"localAddresses": None})
    await elapse(5)
    await restart_operator(world)
    warnings = [(it["involvedObject"]["name"], it["reason"]) for it in world.store.events if it["type"] == "Warning"]
    assert warnings == [("x", "AddressNotAllowed")]
