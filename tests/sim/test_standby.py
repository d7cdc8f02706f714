"""A Bmsc with `promotion: Manual`: standing by, being promoted and demoted, and demoting itself."""

import pytest

from mbms_operator.api.kinds import BEARER, BMSC, CONFIG_MAP, ENDPOINT_SLICE, LEASE, LINEUP, POOL
from mbms_operator.diameter.errors import ResultCode
from mbms_operator.reconcile.standby.role_changes import REQUEST_LIFE
from mbms_operator.sites.site import RoleError
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.releases import ReleasedPod
from tests.sim.scenario import (
    START,
    STOP,
    actions,
    elapse,
    events,
    health,
    indications,
    listed,
    restart_operator,
    scenario,
    time_until,
)
from tests.sim.sites import MANUAL, add_manifests, air, demote, promote, role, shows_nothing, state, two_sites

PATH_FAILURE = 25


async def fall_out_of_touch(cluster):
    cluster.unplug()
    await elapse(PATH_FAILURE + 3)
    assert (role(cluster), cluster.reason("default", BMSC, "RoleSettled")) == ("Standby", "OutOfTouch")
    cluster.unplug(False)


@scenario(False)
async def test_a_new_manual_bmsc_is_a_healthy_standby_that_never_dials(world):
    add_manifests(world)
    world.add_bearer("talk", userPlane={"streams": [{"port": 5004, "group": "233.252.0.1:5004"}]})
    await elapse(5)
    shows_nothing(world)
    assert (role(world), health(world, "default", BMSC)) == ("Standby", "Ready Standby")
    assert not world.pods[0].controller.unready()
    lineup = world.status("l", LINEUP)
    assert (lineup["selected"], lineup["onAir"], lineup["streamPorts"]) == (5, 0, "5004")
    assert world.store.get(CONFIG_MAP, "own")["data"]["tmgi"] == ""
    await promises.steady_state_is_silent(world, 300)
    for kind, name in [(BEARER, "own"), (BEARER, "g1"), (POOL, "p"), (BMSC, "default")]:
        world.delete(name, kind)
        await elapse(1)
        assert not world.store.get(kind, name)
    assert not world.store.get(CONFIG_MAP, "own")
    assert not world.middle.dials


@scenario(MANUAL | {"namespaceLimits": [{"highestPriority": 5}], "tls": {"secretName": "missing"}})
async def test_a_standby_checks_its_secret_and_its_specs(world):
    world.add_bearer("x", priority=1)
    await elapse(2)
    assert health(world, "default", BMSC) == "Reconciling TlsSecretInvalid"
    assert health(world, "x") == "Stalled PriorityNotAllowed"
    world.edit("default", BMSC, namespaceLimits=None, tls=None)
    await elapse(2)
    assert health(world, "default", BMSC) == health(world, "x") == "Ready Standby"


@two_sites()
async def test_a_change_of_promotion_changes_no_role(east, west):
    before = air(east)
    for promotion in ("Automatic", "Manual"):
        for cluster in (east, west):
            cluster.edit("default", BMSC, promotion=promotion)
            await restart_operator(cluster)
        assert (role(east), role(west), air(east)) == ("Active", "Standby", before)


@scenario()
async def test_the_time_out_of_touch_counts_only_from_the_change_to_manual(world):
    await elapse(2)
    assert role(world) == "Active"
    with pytest.raises(RoleError, match="promotion Automatic"):
        await demote(world)
    world.unplug()
    await elapse(10 * PATH_FAILURE)
    world.pods[0].kill()
    world.edit("default", BMSC, **MANUAL)
    await restart_operator(world)
    assert role(world) == "Active"
    await elapse(PATH_FAILURE)
    assert role(world) == "Standby"


@two_sites()
async def test_a_demotion_sends_only_a_dpr_and_the_other_site_starts_anew(east, west):
    before, counter = air(east), state(east)["ownRestartCounter"]
    (pipe,) = east.middle.pipes.values()
    east.middle.sent.clear()
    await demote(east)
    shows_nothing(east)
    assert pipe.said_goodbye and not east.store.objects[ENDPOINT_SLICE]
    east.delete("own")
    await elapse(60)
    assert air(east) == before and not any(it.bearers or it.release_all for it in actions(east))
    await promote(west)
    await elapse(5)
    assert state(west)["ownRestartCounter"] > counter
    assert len(air(west)) == 4 and not {*air(west).values()} & {*before.values()}
    promises.status_is_true(west)
    promises.lineups_are_true(west)
    await demote(west)
    await promote(east)
    await elapse(5)
    assert state(east)["ownRestartCounter"] > state(west)["ownRestartCounter"]
    promises.status_is_true(east)
    assert not any(it["status"].keys() & {"previousTmgi", "lastInterruption"} for it in promises.bearers(east))


@pytest.mark.parametrize("outage", ["link down", "mute link", "no replica", "no replica and no Lease", "4003"])
@two_sites()
async def test_a_site_that_was_out_of_touch_stays_silent_until_it_is_resumed(east, west, outage):
    before, counter = air(east), state(east)["ownRestartCounter"]
    middle = east.middle
    if outage.startswith("no replica"):
        east.pods[0].kill()
    if outage == "no replica and no Lease":
        east.store.objects[LEASE].clear()
    if outage == "4003":
        middle.refuses_cers = ResultCode.ELECTION_LOST
        middle.drop()
    middle.is_mute = outage == "mute link"
    east.unplug(outage == "link down")
    await elapse(PATH_FAILURE)
    dials = len(middle.dials)
    middle.is_mute, middle.refuses_cers, east.is_unplugged = False, None, False
    if not east.living_pods():
        east.start_pod()
    await elapse(120)
    assert (role(east), len(middle.dials), middle.pipes) == ("Standby", dials, {})
    assert "OutOfTouch" in events(east, "default")
    shows_nothing(east)
    await restart_operator(east)
    indications(east)
    await promote(east, resume=True)
    await elapse(10)
    assert (air(east), state(east)["ownRestartCounter"]) == (before, counter)
    assert not {START, STOP} & set(indications(east))
    promises.status_is_true(east)
    promises.lineups_are_true(east)
    promises.services_are_true(east)
    assert len(east.status("p", POOL)["tmgis"]) == 3


@two_sites(secondConnection="Replace")
async def test_a_process_that_was_frozen_says_nothing_on_its_old_connection(east, west):
    east.pods[0].freeze()
    await elapse(PATH_FAILURE + 5)
    east.middle.sent.clear()
    east.pods[0].thaw()
    await elapse(20)
    assert (role(east), east.middle.sent) == ("Standby", [])


@two_sites(secondConnection="Replace")
async def test_no_request_leaves_even_if_it_is_due_before_the_timer_that_demotes(east, west, monkeypatch):
    timer = east.pods[0].controller.supervisors["default"].runner._out_of_touch
    monkeypatch.setattr(timer, "_on_out_of_touch", lambda: None)
    east.unplug()
    await elapse(PATH_FAILURE + 5)
    east.middle.sent.clear()
    east.unplug(False)
    await elapse(30)
    assert east.middle.sent == []


@pytest.mark.parametrize("lacking", [[], ["Heartbeat"]])
@scenario(MANUAL | {"timers": {"heartbeat": "10m", "watchdog": "10m"}, "audit": {"oldestTmgi": False}}, heartbeat=9e3)
async def test_an_idle_link_short_outages_and_a_lost_api_server_demote_nothing(world, lacking):
    world.configure_lab(withoutFeatures=lacking, pathFailure=9e3)
    await promote(world)
    await elapse(200)
    world.unplug()
    await elapse(PATH_FAILURE / 3)
    world.unplug(False)
    await elapse(30)
    await restart_operator(world)
    world.store.down = True
    await elapse(world.hold_time + 5)
    world.store.down = False
    await elapse(30)
    assert health(world, "default", BMSC) == "Ready Connected"
    assert "OutOfTouch" not in events(world, "default")


@two_sites()
async def test_what_was_deleted_or_changed_on_a_standby_is_put_right_when_it_is_resumed(east, west):
    await fall_out_of_touch(east)
    east.delete("own")
    east.delete("g1")
    east.edit("pooled", area={"serviceAreas": [7]})
    await elapse(2)
    assert len(air(east)) == 4 and not east.store.get(BEARER, "own")
    await promote(east, resume=True)
    await elapse(20)
    promises.status_is_true(east)
    assert len(air(east)) == 2 and len(east.carriers["default"].leases()) == 3
    assert health(east, "pooled") == "Ready OnAir"


@two_sites()
async def test_a_resumed_site_restores_what_the_bmsc_has_lost_and_shows_no_port_before(east, west):
    await fall_out_of_touch(east)
    east.middle.restart_bmsc()
    east.unplug()
    await promote(east, resume=True)
    await elapse(5)
    assert not listed(east) and health(east, "own") == "Reconciling PathFailure"
    east.unplug(False)
    await elapse(15)
    assert len(air(east)) == 4
    promises.status_is_true(east)


@two_sites()
async def test_only_a_standby_with_state_can_be_resumed_and_a_demotion_ends_its_warning(east, west):
    with pytest.raises(RoleError, match="no state to resume"):
        await promote(west, resume=True)
    await fall_out_of_touch(east)
    await demote(east)
    assert east.reason("default", BMSC, "RoleSettled") is None


@two_sites()
async def test_a_restore_of_objects_with_their_status_gives_a_standby(east, west):
    before = air(east)
    west.pods[0].kill()
    for kind in (BMSC, POOL, BEARER, LINEUP):
        west.store.objects[kind].clear()
        for (namespace, _), body in east.store.objects[kind].items():
            west.store.create(kind, namespace, body)
    await restart_operator(west)
    assert (role(west), air(east)) == ("Standby", before)
    shows_nothing(west)
    with pytest.raises(RoleError, match="no state to resume"):
        await promote(west, resume=True)


@two_sites()
async def test_a_restore_of_etcd_does_not_undo_a_demotion_that_a_replica_has_seen(east, west):
    restore = east.store.snapshot()
    await demote(east)
    dials = len(east.middle.dials)
    restore(bump=1000)
    for kind in (BMSC, POOL, BEARER, LINEUP):
        east.pods[0].break_watch(kind, 0.1)
    await elapse(10)
    assert (role(east), len(east.middle.dials)) == ("Standby", dials)


@two_sites()
async def test_a_promotion_that_no_operator_took_up_in_time_never_happens(east, west):
    west.pods[0].kill()
    with pytest.raises(RoleError, match="did not promote it"):
        await promote(west)
    assert "request" not in state(west)
    command = promote(west)
    await time_until(lambda: "request" in state(west))
    command.kill()
    await elapse(REQUEST_LIFE)
    await restart_operator(west)
    assert role(west) == "Standby" and "RoleRequestIgnored" in events(west, "default")


@two_sites()
async def test_a_reset_on_a_standby_ends_nothing_later(east, west):
    before = air(east)
    await fall_out_of_touch(east)
    east.reset(value=f"at {clock.now()}")
    await promote(east, resume=True)
    await elapse(10)
    assert air(east) == before


@pytest.mark.parametrize("release", ["28eeb39", "c1872a7"])
@pytest.mark.parametrize("was_active", [False, True])
@two_sites()
async def test_a_released_operator_never_dials_for_a_standby(east, west, release, was_active):
    cluster = east if was_active else west
    await demote(cluster)
    cluster.pods[0].kill()
    dials = len(east.middle.dials)
    released = ReleasedPod(cluster, release)
    await elapse(60)
    assert len(east.middle.dials) == dials and "ValueError" in east.crashes[0]
    released.kill()
    east.crashes.clear()
    await restart_operator(cluster)
    assert role(cluster) == "Standby" and len(east.middle.dials) == dials


@two_sites()
async def test_the_last_release_takes_over_an_active_manual_bmsc_and_hands_it_back(east, west):
    before = air(east)
    east.pods[0].kill()
    ReleasedPod(east, "c1872a7")
    await elapse(10 * PATH_FAILURE)
    await restart_operator(east)
    assert (role(east), air(east)) == ("Active", before)


@two_sites()
async def test_a_standby_with_the_identity_of_an_active_bmsc_is_stalled(east, west):
    east.add_bmsc("another", **MANUAL)
    await elapse(3)
    assert health(east, "another", BMSC) == "Stalled DuplicateIdentity"
    assert health(east, "default", BMSC) == "Ready Connected"
