"""Signs of loss that may mean something harmless, and a loss of which there is no sign at all."""

import pytest

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.kube.informer.cache import CACHED_KINDS
from mbms_operator.mb2.messages import TmgiAllocationResponse
from tests.sim import promises
from tests.sim.scenario import (
    ONLY_DUE_RENEWALS,
    actions,
    add_group,
    cut_the_link,
    elapse,
    event_messages,
    events,
    health,
    list_bearers,
    listed,
    on_each_write,
    restart_operator,
    story,
    time_until,
    upset,
)

OTHER_CLIENT = "other.example.org"


@pytest.mark.parametrize("seconds", [2, 45, 900])
@pytest.mark.parametrize("names", ["x", "xyz"])
@story()
async def test_a_subscriber_database_that_is_away_cuts_nothing(world, names, seconds):
    flows = await list_bearers(world, *names)
    await time_until(lambda: any(action.renew for action in actions(world)))
    await elapse(29)
    lineups = on_each_write(world, lambda: len(listed(world)))
    world.configure_lab(allowedHosts=[])
    await elapse(seconds)
    world.configure_lab(allowedHosts=None)
    await elapse(4000)
    assert ([world.flow(name) for name in names], lineups - {len(names)}) == (flows, set())


@story()
async def test_a_database_that_denies_one_tmgi_for_a_moment_cuts_nothing(world):
    flows = await list_bearers(world, "x", "y")
    allocate, denied = world.core.allocate, {flows[0].lease.tmgi}

    def deny_one(client, count, renew, now):
        granted = allocate(client, count, tuple(set(renew) - denied), now)
        return (
            TmgiAllocationResponse(granted.tmgis, granted.lifetime, 2 + bool(granted.tmgis))
            if denied & set(renew)
            else granted
        )

    world.core.allocate = deny_one
    await time_until(lambda: any(action.renew for action in actions(world)))
    for _ in range(3):
        world.middle.drop()  # Each audit renews both.
        await elapse(1.2)
    denied.clear()
    await elapse(100)
    assert [world.flow(name) for name in "xy"] == flows


@story(reuseIdentifiers=True)
async def test_a_tmgi_that_another_client_holds_after_a_path_failure_stays_withheld_and_is_replaced(world):
    (old,) = await list_bearers(world, "x")
    cut_the_link(world)
    await elapse(130)
    assert world.carriers["default"].carry_out(OTHER_CLIENT, allocate=1).allocation.tmgis == (old.lease.tmgi,)
    ports = on_each_write(world, lambda: listed(world).get("x", {}).get("port"))
    cut_the_link(world, False)
    assert await time_until(lambda: health(world, "x") == "Ready OnAir", 25) < 25
    assert (world.flow("x").lease.tmgi != old.lease.tmgi, old.port in ports) == (True, False)
    assert "keeps refusing to renew it" in event_messages(world, "TmgiReleased")[-1]
    await elapse(60)
    await promises.steady_state_is_silent(world, 100)


@story()
async def test_a_stop_that_is_not_authorised_for_long_does_not_move_the_group(world):
    _, sibling = await add_group(world, "x", "y")
    world.configure_lab(allowedHosts=[])
    world.edit("x", active=False)
    await elapse(400)
    world.configure_lab(allowedHosts=None)
    await elapse(100)
    assert world.core.flows() == [sibling]


@story()
async def test_a_release_that_is_not_authorised_for_a_while_stays_owed(world):
    await list_bearers(world, "x")
    world.configure_lab(allowedHosts=[])
    world.delete("x", force=True)
    await elapse(60)
    world.configure_lab(allowedHosts=None)
    await elapse(60)
    assert world.core.leases == {}


@story(front="Relay", tmgiLifetime=60, pathFailure=1e5)
async def test_a_tmgi_whose_renewals_worked_unheard_is_asked_about_when_its_time_is_up(world):
    (flow,) = await list_bearers(world, "x")
    upset(world, lambda action: action.renew, "answer lost", times=1000)
    await time_until(lambda: not listed(world))
    world.middle.intercept = None
    await elapse(30)
    assert (world.flow("x"), list(listed(world))) == (flow, ["x"])


@story()
async def test_a_late_expiry_is_not_confirmed_by_a_renewal_that_only_failed(world):
    (flow,) = await list_bearers(world, "x")
    upset(world, lambda action: action.renew, "unable to comply")
    flow.lease.client.expired.append(flow.lease.tmgi)
    world.lab.flush()
    await elapse(30)
    assert (world.flow("x"), list(listed(world))) == (flow, ["x"])


@pytest.mark.parametrize("broken_watches", [(), CACHED_KINDS], ids=["to writes", "to lists"])
@story()
async def test_a_proxys_404s_delete_nothing(world, broken_watches):
    await add_group(world, "x", "y")
    world.add_bearer("own", [3])
    await elapse(2)
    flows = world.core.flows()
    world.edit("x", area={"serviceAreas": [7]})
    world.store.is_unrouted = True
    for kind in broken_watches:
        world.pods[0].break_watch(kind, 0.5)
    await elapse(3)
    world.store.is_unrouted = False
    await elapse(30)
    assert (world.core.flows(), world.flow("x").area.places) == (flows, (7,))


def empty_the_lists(world, kind):
    """Returns the function that ends it."""
    handle = world.store.handle

    def leave_all_out(method, path, body):
        answer = handle(method, path, body)
        return answer | {"items": []} if path == kind.collection() else answer

    world.store.handle = leave_all_out
    return lambda: setattr(world.store, "handle", handle)


@pytest.mark.parametrize("pod", ["running", "new"])
@pytest.mark.parametrize("kind", [BMSC, POOL, BEARER], ids=lambda kind: kind.plural)
@story()
async def test_an_empty_list_deletes_nothing(world, kind, pod):
    await add_group(world, "x", "y")
    world.add_bearer("own", [3])
    await elapse(2)
    flows, mend = world.core.flows(), empty_the_lists(world, kind)
    if pod == "new":
        await restart_operator(world)
    else:
        world.pods[0].break_watch(kind, 0.5)
        await elapse(3)
    mend()
    await elapse(4000)
    assert world.core.flows() == flows


@story()
async def test_a_bearer_that_a_first_list_left_out_keeps_its_flow(world):
    world.add_bearer("own")
    await elapse(2)
    flows, mend = world.core.flows(), empty_the_lists(world, BEARER)
    await restart_operator(world)
    mend()
    await elapse(4000)
    assert world.core.flows() == flows


@pytest.mark.parametrize(("kind", "name"), [(BMSC, "default"), (BEARER, "x")], ids=["Bmsc", "bearer"])
@story()
async def test_a_deletion_that_nobody_began_is_read_once_more(world, kind, name):
    flows = await add_group(world, "x")
    world.pods[0]._watch(kind, world.store.get(kind, name), True)
    await elapse(30)
    assert world.core.flows() == flows


@story()
async def test_a_datastore_that_was_copied_whole_is_no_restore(world):
    world.store.version += 50_000
    world.start_pod()
    flows = await list_bearers(world, "x", "y")
    world.store.renumber(0)
    for pod in world.pods:
        for kind in CACHED_KINDS:
            pod.break_watch(kind, 1)
    await elapse(10)
    world.add_bearer("z", [3])
    await elapse(10)
    assert (world.core.flows(), "Reset" in events(world, "default")) == ([*flows, world.flow("z")], False)


@story()
async def test_a_release_that_stores_no_serial_is_no_restore(world):
    world.start_pod()
    flows = await list_bearers(world, "x")
    bmsc = world.store.get(BMSC, "default")
    state = {key: value for key, value in bmsc["status"]["state"].items() if key != "serial"}
    world.pods[0].kill()
    world.store.save(BMSC, bmsc | {"status": bmsc["status"] | {"state": state}})
    world.start_pod()
    await elapse(30)
    assert world.core.flows() == flows


@pytest.mark.parametrize("front", [None, "Relay"])
@story(bmsc=False)
async def test_a_bmsc_that_is_busy_across_a_hand_over_is_no_path_failure(world, front):
    world.configure_lab(front=front, pathFailure=1e5)
    world.add_bmsc()
    flows = await list_bearers(world, "x")
    world.configure_lab(busy=True)
    world.pods[0].terminate()
    world.start_pod()
    seen = on_each_write(world, lambda: (health(world, "x"), len(listed(world))))
    await elapse(300)
    assert (seen, health(world, "default", BMSC)) == ({("Ready OnAir", 1)}, "Reconciling BmscBusy")
    assert world.core.flows() == flows


@pytest.mark.parametrize("lacks", [[], ["Heartbeat"]])
@story()
async def test_a_namesake_that_releases_everything_is_noticed_within_a_heartbeat_and_named(world, lacks):
    world.configure_lab(withoutFeatures=lacks)
    await list_bearers(world, "x", "y", "z")
    await promises.steady_state_is_silent(world, 100)
    for warnings in (0, 1):
        world.carriers["default"].carry_out(release_all=True)
        assert await time_until(lambda: len(world.core.flows()) == 3) <= 31
        await elapse(10)
        assert len(event_messages(world, "OriginHostInUse")) == warnings
    promises.status_is_true(world)


@story()
async def test_the_oldest_tmgi_is_renewed_whatever_the_traffic(world):
    oldest, _ = await list_bearers(world, "x", "y")
    for area in range(10, 40):
        world.edit("y", area={"serviceAreas": [area]})
        await elapse(3)
    assert [action.renew for action in actions(world) if action.renew] == [(oldest.lease.tmgi,)] * 3


@story(ONLY_DUE_RENEWALS, reuseIdentifiers=True)
async def test_a_number_that_is_granted_anew_has_all_the_others_renewed(world):
    await list_bearers(world, "x", "y", "z")
    world.carriers["default"].carry_out(release_all=True)
    await elapse(100)
    assert world.core.flows() == []
    world.add_bearer("new", [9])
    await elapse(3)
    assert len(world.core.flows()) == 4
    promises.status_is_true(world)


@story()
async def test_each_act_that_cannot_be_undone_has_an_event_with_its_evidence(world):
    (flow,) = await list_bearers(world, "x")
    world.delete("x")
    await elapse(2)
    world.reset()
    await elapse(2)
    world.add_bearer("y")
    await elapse(2)
    world.delete("default", BMSC, force=True)
    await elapse(2)
    said = [event_messages(world, reason) for reason in ("NewStart", "TmgiReleased", "Reset", "AllTmgisReleased")]
    assert [message.partition(": ")[2] for (message,) in said] == [
        "the Bmsc has no record of what an earlier owner of this identity held.",
        "no spec needs it.",
        "a person asked for a reset.",
        "the Bmsc was removed by force.",
    ]
    assert (flow.lease.tmgi in said[1][0], world.lab.requests["release"]) == (True, 4)
