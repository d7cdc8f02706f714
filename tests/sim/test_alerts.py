"""Each failure that needs a person is made, and promtool must raise its alert from the replicas' real metrics."""

import asyncio

import pytest

from mbms_operator.api.kinds import BMSC
from mbms_operator.support import clock
from tests.alerts import INTERVAL, Scrapes, failures_that_need_a_person
from tests.sim.scenario import cut_the_link, elapse, story
from tests.sim.sites import demote, move, role, two_sites

PROMISED = failures_that_need_a_person()
WITH_REAL_SOCKETS = {
    "A certificate expires",
    "The TLS Secret gets credentials that do not work",
    "The sidecar lacks its Role",
    "The sidecar loses its Role or the API server",
    "The sidecar has nothing to send on",
}
"""These are in tests/e2e/test_alerts.py."""
FAILURES = {}


def failure(title, minutes):
    """Register the function that makes a failure, whose alerts must fire that many minutes later."""

    def register(make):
        FAILURES[title] = make, minutes
        return make

    return register


async def scrape(world, scrapes, minutes):
    for _ in range(int(minutes * 60 / INTERVAL)):
        scrapes.add({pod.name: pod.metrics.exposition().decode() for pod in world.living_pods()})
        await elapse(INTERVAL)


async def healthy_start(world):
    world.add_pool("p", 1)
    world.add_bearer("x", pool="p")
    world.add_bearer("y", [2])
    await elapse(5)
    scrapes = Scrapes(clock.wall())
    await scrape(world, scrapes, 1)
    return scrapes


def kill_all(world):
    for pod in world.living_pods():
        pod.kill()


@failure("No replica runs", 3)
async def no_replica_runs(world):
    kill_all(world)


@failure("The API server is unavailable", 2)
async def api_server_is_away(world):
    world.store.down = True


@failure("Every replica starts while the API server is unavailable", 2)
async def replicas_start_without_the_api_server(world):
    kill_all(world)
    world.store.down = True
    world.start_pod()


@failure("A proxy in front of the API server answers 404", 2)
async def proxy_has_no_route(world):
    world.store.is_unrouted = True


@failure("The API server refuses a write", 3)
async def write_is_refused(world):
    world.store.refuses = lambda method, path, body: path.endswith("/y/status")
    world.edit("y", active=False)


@failure("One of several peers fails", 3)
async def one_peer_fails(world):
    dial = world.middle.dial

    async def refuse_the_second(endpoint, *more):
        if endpoint.address.port == 3869:
            raise ConnectionRefusedError
        await dial(endpoint, *more)

    world.middle.dial = refuse_the_second
    world.edit(
        "default", BMSC, peers=[{"address": "127.0.0.1", "port": port, "transport": "TCP"} for port in (3868, 3869)]
    )


@failure("The BM-SC stays unreachable for longer than `timers.pathFailure`, 2 min", 6)
async def path_fails(world):
    cut_the_link(world)


@failure("One bearer's START or UPDATE goes unanswered every time", 12)
async def relay_drops_one_update(world):
    world.middle.rejects = lambda request: request.area and 8 in request.area.places
    world.edit("y", area={"serviceAreas": [8]})


@failure("The BM-SC is slow", 2)
async def bmsc_is_slow(world):
    world.configure_lab(answerDelay=7)
    world.add_bearer("z", [3])


@failure("The BM-SC answers that it is too busy", 7)
async def bmsc_is_busy(world):
    world.configure_lab(busy=True)


@failure("The BM-SC restarts", 1)
async def restart_is_first_seen_by_a_new_leader(world):
    kill_all(world)
    world.middle.restart_bmsc(world.lab)
    world.start_pod()
    await elapse(INTERVAL)


@failure("Another client with the operator's Origin-Host releases all TMGIs", 1)
async def namesake_releases_all(world):
    for _ in range(2):
        world.carriers["default"].carry_out(release_all=True)
        await elapse(2 * INTERVAL)


@failure("The BM-SC does not authorise the operator for a while", 45)
async def operator_is_not_authorised(world):
    world.configure_lab(allowedHosts=[])


@failure("The carrier's network ends a bearer", 11)
async def bearer_stays_down(world):
    world.edit("y", restorePolicy="Never")
    await elapse(1)
    world.terminate(world.flow("y"))


@failure("The operator refuses a notification", 1)
async def notification_is_refused(world):
    world.configure_lab(notifyAs="other.example.net")
    world.terminate(world.flow("y"))


@failure("A START is refused for a temporary cause", 11)
async def bmsc_is_full(world):
    world.configure_lab(areaCapacity=64_000)
    world.add_bearer("z", [2])


@failure("A pool has no free TMGI", 6)
async def pool_is_exhausted(world):
    world.add_bearer("z", [3], pool="p")


@failure("A bearer's Bmsc or pool does not exist", 3)
async def pool_is_missing(world):
    world.add_bearer("z", [3], pool="missing")


@failure("A spec is refused for a permanent cause", 11)
async def spec_is_refused(world):
    world.add_bearer("z", [99])


@failure("A change to a bearer is refused", 11)
async def change_is_refused(world):
    world.edit("y", area={"serviceAreas": [99]})


@failure("A bearer is deleted while the BM-SC is unreachable", 2)
async def deletion_is_blocked(world):
    cut_the_link(world)
    world.delete("y")


@failure("The active site is out of touch for `timers.pathFailure`", 3)
async def site_demotes_itself(world):
    world.edit("default", BMSC, promotion="Manual")
    await elapse(1)
    cut_the_link(world)


@failure("A move is interrupted after the source has stopped", 2)
async def move_is_interrupted(world):
    world.edit("default", BMSC, promotion="Manual")
    target = world.second_cluster("west")
    target.add_bmsc(promotion="Manual")
    target.add_pool("p", 1)
    target.add_bearer("x", pool="p")
    target.add_bearer("y", [2])
    target.start_pod()
    command = move(world, target)
    world.store.listeners.append(lambda *_: role(world) == "Standby" and command.kill())


def test_each_entry_that_promises_an_alert_is_tried():
    assert PROMISED.keys() == FAILURES.keys() | WITH_REAL_SOCKETS


@pytest.mark.parametrize("title", FAILURES)
@story(serviceAreas=list(range(1, 9)))
async def test_a_failure_raises_its_alerts(world, title):
    make, minutes = FAILURES[title]
    scrapes = await healthy_start(world)
    await make(world)
    await scrape(world, scrapes, minutes)
    assert scrapes.firing().keys() >= PROMISED[title]


@story()
async def test_what_heals_by_itself_raises_no_alert(world):
    scrapes = await healthy_start(world)
    world.add_bearer("idle", [3], active=False)
    world.terminate(world.flow("y"))
    kill_all(world)
    world.start_pod()
    for _ in range(6):
        await scrape(world, scrapes, 2)
        assert scrapes.firing() == {}


@story()
async def test_an_alert_names_the_bearer_and_outlasts_a_new_reason_and_a_new_leader(world):
    scrapes = await healthy_start(world)
    world.configure_lab(areaCapacity=64_000)
    world.add_bearer("z", [2], namespace="b")
    await scrape(world, scrapes, 3)

    def named():
        return [(it["bearer_namespace"], it["bearer"], it["reason"]) for it in scrapes.firing()["MbmsBearerOffAir"]]

    assert named() == [("b", "z", "ResourcesExceeded")]
    kill_all(world)
    world.start_pod()
    world.edit("default", BMSC, allowedNamespaces={"matchLabels": {"team": "a"}})
    await scrape(world, scrapes, 1)
    assert named() == [("b", "z", "NamespaceNotAllowed")]


@two_sites()
async def test_a_standby_that_a_person_has_chosen_raises_no_alert(east, west):
    at_east, at_west = Scrapes(clock.wall()), Scrapes(clock.wall())
    for command in (lambda: elapse(0), lambda: move(east, west), lambda: demote(west)):
        await command()
        await asyncio.gather(scrape(east, at_east, 12), scrape(west, at_west, 12))
        assert (at_east.firing(), at_west.firing()) == ({}, {})
