"""Requests that never get through, and messages that come long after their time."""

import pytest

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.mb2.messages import BearerEventNotification, BearerResponse, TmgiAllocationResponse
from tests.sim import promises
from tests.sim.carrier import Procedures
from tests.sim.scenario import (
    START,
    STOP,
    actions,
    add_group,
    bearer_requests,
    cut_the_link,
    elapse,
    fail_next,
    health,
    restart_operator,
    story,
    time_until,
)


def rejects_area_seven(request):
    return request.area and 7 in request.area.places


@pytest.mark.parametrize("relayed", [True, False])
@story(relayed=True)
async def test_an_update_that_never_gets_through_is_repeated_rarely_and_only_while_wanted(world, relayed):
    world.configure_lab(front="Relay" if relayed else None)  # Without a relay to refuse it, it is lost.
    flows = await add_group(world, "x", "y")
    for number in range(5):
        world.add_bearer(f"other{number}", namespace="b")
    await elapse(5)
    world.middle.rejects, _ = rejects_area_seven, bearer_requests(world)
    world.edit("x", area={"serviceAreas": [7]})
    await elapse(3600)
    sent = bearer_requests(world)
    assert (3 < len(list(filter(rejects_area_seven, sent))) < 12, health(world, "x")) == (
        True,
        "Reconciling OutcomeUnknown",
    )
    assert sum(request.tmgi != flows[0].lease.tmgi for request in sent) <= 10
    world.edit("x", area={"serviceAreas": [1]})
    await elapse(70)
    assert not any(map(rejects_area_seven, bearer_requests(world)))
    assert (health(world, "x"), [world.flow("x"), world.flow("y")]) == ("Ready OnAir", flows)
    await promises.steady_state_is_silent(world, 4000)


@story(relayed=True)
async def test_such_an_update_holds_up_neither_a_deletion_nor_a_sibling(world):
    await add_group(world, "x", "y")
    world.middle.rejects = rejects_area_seven
    world.edit("x", area={"serviceAreas": [7]})
    await elapse(10)
    world.edit("y", active=False)
    world.delete("x")
    await elapse(35)
    assert (world.store.get(BEARER, "x"), health(world, "y"), world.core.flows()) == (None, "Ready Inactive", [])


@story(relayed=True)
async def test_a_start_that_never_gets_through_moves_its_group_ever_more_rarely(world):
    await add_group(world, "x")
    world.middle.rejects = rejects_area_seven
    world.add_bearer("y", [7], pool="p", tmgiGroup="g")
    await elapse(3600)
    assert len(list(filter(rejects_area_seven, bearer_requests(world)))) < 10
    assert ("lastInterruption" in world.status("x"), health(world, "y")) == (False, "Reconciling OutcomeUnknown")
    promises.status_is_true(world)


@story(relayed=True)
async def test_values_that_were_on_air_are_not_blamed_for_three_lost_starts(world):
    await add_group(world, "x", "y")
    fates = [True] * 3
    world.middle.rejects = lambda request: request.area and 2 in request.area.places and fates and fates.pop()
    world.core.terminate(world.flow("y"))
    world.lab.flush()
    await time_until(lambda: not fates)
    assert await time_until(lambda: world.flow("x") and world.flow("y")) < 15


@pytest.mark.parametrize("fault", ["refused", "unanswered"])
@pytest.mark.parametrize("force", [False, True])
@story(relayed=True)
async def test_a_stop_that_never_works_ends_with_the_release_of_its_tmgi(world, fault, force):
    await add_group(world, "x", "y")
    respond = Procedures._respond
    with pytest.MonkeyPatch.context() as patch:
        if fault == "refused":
            patch.setattr(
                Procedures,
                "_respond",
                lambda it, asked: BearerResponse(1 << 12) if asked.indication == STOP else respond(it, asked),
            )
        else:
            world.middle.rejects = lambda request: request.indication == STOP
        world.delete("x", force=force)
        await elapse(200)
    assert (world.store.get(BEARER, "x"), world.core.flows()) == (None, [world.flow("y")])
    assert sum(request.indication == STOP for request in bearer_requests(world)) == 7


@story(reuseIdentifiers=True)
async def test_a_tmgi_that_went_to_another_client_holds_up_no_deletion(world):
    world.add_bearer("x")
    await elapse(5)
    tmgi = world.status("x")["tmgi"]
    cut_the_link(world)
    await elapse(130)
    world.configure_lab(pathFailure=100_000.0)
    assert world.carriers["default"].carry_out("other.example.org", allocate=1).allocation.tmgis == (tmgi,)
    cut_the_link(world, False)
    await elapse(30)
    world.delete("x")
    assert await time_until(lambda: not world.store.get(BEARER, "x")) < 5
    await elapse(60)
    assert sum(tmgi in action.release for action in actions(world)) <= 3
    await promises.steady_state_is_silent(world, 4000)


@story(tmgiLifetime=3600)
async def test_a_release_that_always_fails_is_given_up_when_the_tmgi_has_expired(world):
    world.add_bearer("x", active=False)
    await elapse(2)
    world.core.release = lambda *_: 1 << 3
    world.delete("x")
    assert await time_until(lambda: not world.store.get(BEARER, "x")) < 2
    await elapse(8000)
    assert (world.lab.requests["release"] < 25, "journal" in world.status("default", BMSC)["state"]) == (True, False)


@pytest.mark.parametrize("operator", ["lives", "kill", "terminate"])
@pytest.mark.parametrize("gap", [True, False])
@story(relayed=True, reuseIdentifiers=True, pathFailure=1000.0)
async def test_a_late_start_on_a_tmgi_that_leaked_after_an_unseen_restart_leaves_no_orphan(world, operator, gap):
    carrier = world.carriers["default"]
    world.add_bearer("x", active=False)
    await elapse(40)
    fail_next(world, START, "relay error")
    bearer_requests(world)
    world.edit("x", active=True)
    await elapse(3)
    late = bearer_requests(world)[0]
    cut_the_link(world, gap)
    carrier.restart_silently()
    assert carrier.carry_out(allocate=1, bearers=(late,)).bearers[0].succeeded
    await elapse(20)
    if operator != "lives":
        getattr(world.pods[0], operator)()
        world.start_pod()
    await elapse(60)
    cut_the_link(world, False)
    await elapse(60)
    assert world.core.flows() == [world.flow("x")]


@pytest.mark.parametrize("then", ["nothing", "never restored", "moved", "deleted"])
@story(relayed=True, reuseIdentifiers=True)
async def test_a_late_start_after_an_unseen_termination_leaves_no_orphan_and_no_dead_port(world, then):
    world.add_pool("p", 1)
    fail_next(world, START, "relay error")
    world.add_bearer("x", pool="p", restorePolicy="Never" if "never" in then else "Always")
    await elapse(5)
    late = bearer_requests(world)[0]
    cut_the_link(world)
    world.terminate(world.flow("x"))
    world.carriers["default"].carry_out(bearers=(late,))
    cut_the_link(world, False)
    await elapse(5)
    world.edit("x", area={"serviceAreas": [2 if then == "moved" else 1]})
    if then == "deleted":
        world.delete("x")
    await elapse(100)
    promises.status_is_true(world)
    promises.loss_has_healed(world)


@story()
async def test_a_deposed_leaders_late_write_of_a_newer_grant_hides_no_start(world):
    world.add_pool("p", 1)
    await elapse(5)
    await restart_operator(world)
    fail_next(world, START, "answer lost")
    world.add_bearer("x", pool="p")
    await elapse(0.5)
    world.pods[-1].kill()
    pool = world.store.get(POOL, "p")
    pool["status"]["tmgis"][0]["grant"] += 1
    world.store.save(POOL, pool)
    world.edit("x", area={"serviceAreas": [2]})
    assert len(world.core.flows()) == 1
    await restart_operator(world)
    await elapse(60)
    assert (world.core.flows(), health(world, "x")) == ([world.flow("x")], "Ready OnAir")


@story(reuseIdentifiers=True)
async def test_a_fresh_grant_evicts_the_holder_whose_expiry_we_never_heard_of(world):
    world.add_bearer("x")
    await elapse(5)
    world.core.drop_all(world.flow("x").lease.client)
    await elapse(1)
    assert (world.core.flows(), health(world, "x")) == ([], "Ready OnAir")
    world.add_bearer("y", namespace="b")
    await elapse(5)
    assert (len(world.core.flows()), world.status("x")["lastInterruption"]["reason"]) == (2, "TmgiExpired")
    promises.status_is_true(world)


def expiry_notice(world, tmgi):
    world.core.leases[tmgi].client.expired.append(tmgi)
    world.lab.flush()


@story(reuseIdentifiers=True)
async def test_a_late_expiry_of_a_grant_that_we_never_heard_of_leaves_no_orphan(world):
    (tmgi,) = world.carriers["default"].carry_out(allocate=1).allocation.tmgis
    world.core.release(world.core.leases[tmgi].client, tmgi)
    world.add_bearer("x")
    await elapse(2)
    flow = world.flow("x")
    world.configure_lab(reuseIdentifiers=False)
    expiry_notice(world, tmgi)
    await elapse(60)
    assert (flow.lease.tmgi, world.core.flows(), world.flow("x")) == (tmgi, [flow], flow)


@story(reuseIdentifiers=True)
async def test_a_late_expiry_that_waited_out_our_own_freeze_leaves_no_orphan(world):
    world.add_bearer("x")
    await elapse(100)
    tmgi = world.status("x")["tmgi"]
    world.expire(tmgi)
    await elapse(2)
    flow = world.flow("x")
    world.configure_lab(reuseIdentifiers=False)
    world.pods[0].freeze()
    expiry_notice(world, tmgi)
    await elapse(35)
    world.pods[0].thaw()
    await elapse(60)
    assert (flow.lease.tmgi, world.core.flows(), world.flow("x")) == (tmgi, [flow], flow)


@story()
async def test_an_expiry_that_cannot_be_checked_is_believed_and_the_tmgi_released(world):
    world.add_bearer("x")
    await elapse(2)
    tmgi, allocate = world.status("x")["tmgi"], world.core.allocate
    world.core.allocate = lambda client, count, renew, now: (
        TmgiAllocationResponse(result=1 << 5) if renew else allocate(client, count, renew, now)
    )
    expiry_notice(world, tmgi)
    await elapse(5)
    assert (tmgi in world.core.leases, world.core.flows()) == (False, [world.flow("x")])


@story({"audit": {"flows": False}}, acceptOverlaps=True, reuseIdentifiers=True)
async def test_a_flow_that_may_have_ended_and_cannot_be_audited_is_stopped(world):
    world.add_bearer("x")
    await elapse(2)
    world.terminate(first := world.flow("x"))
    await elapse(2)
    first.lease.client.notices.append(BearerEventNotification(first.lease.tmgi, first.id, 1))
    world.lab.flush()
    await elapse(5)
    assert world.core.flows() == [world.flow("x")]


@story(relayed=True)
async def test_the_release_that_ends_a_quarantine_is_sent_even_after_a_restart(world):
    fail_next(world, START, "relay error")
    world.add_bearer("x")
    await elapse(5)
    (condemned,) = [tmgi for action in actions(world) for tmgi in action.release]
    world.middle.restart_bmsc()
    await elapse(60)
    assert [tmgi for action in actions(world) for tmgi in action.release] == [condemned] * 2
    promises.status_is_true(world)


def add_sibling_on_the_spare_tmgi(world):
    """Add the bearer y to group g, with a status that shows the pool's second TMGI. Returns that TMGI."""
    spare = world.status("p", POOL)["tmgis"][1]
    world.add_bearer("y", [2], pool="p", tmgiGroup="g")
    status = {"tmgi": spare["tmgi"], "state": {"bmsc": "default", "grant": spare["grant"]}}
    world.store.save(BEARER, world.store.get(BEARER, "y") | {"status": status})
    return spare["tmgi"]


@story()
async def test_a_group_that_was_moving_at_a_hand_over_ends_on_one_tmgi(world):
    world.add_pool("p", 2)
    await elapse(5)
    fail_next(world, START, "answer lost")
    world.add_bearer("x", [1], pool="p", tmgiGroup="g")
    await elapse(0.5)
    world.pods[-1].kill()
    # The sibling's status already shows the group's next TMGI, which was granted later.
    next_tmgi = add_sibling_on_the_spare_tmgi(world)
    await restart_operator(world)
    await elapse(60)
    assert [world.flow(name).lease.tmgi for name in "xy"] == [next_tmgi] * 2


@story()
async def test_a_bearer_that_is_stored_apart_from_its_group_joins_it_and_cuts_nothing(world):
    flows = await add_group(world, "x", pool_size=2)
    world.pods[-1].kill()
    add_sibling_on_the_spare_tmgi(world)
    await restart_operator(world)
    assert [world.flow("x")] == flows
    assert world.flow("y").lease is flows[0].lease
