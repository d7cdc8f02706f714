"""Two clusters with the same manifests and one BM-SC, and the commands that a person runs on them."""

import asyncio
import contextvars
import inspect

from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, POOL
from mbms_operator.reconcile.conditions import condition
from mbms_operator.sites import promotion
from mbms_operator.sites.move import Move
from mbms_operator.sites.site import Site
from tests.sim.api import FlakyClient
from tests.sim.loop import POD
from tests.sim.scenario import elapse, scenario

MANUAL = {"promotion": "Manual"}


class Command:
    """A command's process, which can be killed between any two callbacks."""

    name, clock_error = "cli", 0

    def __init__(self, work, *clusters):
        self.held = None
        self.said = []
        sites = [Site(FlakyClient(it.store, it.faults, it.rng), "default", it.site or "east", 60) for it in clusters]
        context = contextvars.Context()
        context.run(POD.set, self)
        self.task = asyncio.get_running_loop().create_task(work(*sites, self.said.append), context=context)

    def kill(self):
        self.held = []

    def __await__(self):
        return self.task.__await__()


def promote(cluster, resume=False):
    return Command(lambda site, _: promotion.promote(site, resume=resume), cluster)


def demote(cluster):
    return Command(lambda site, _: promotion.demote(site), cluster)


def move(source, target):
    return Command(lambda *arguments: Move(*arguments).run(), source, target)


def role(cluster):
    return cluster.status("default", BMSC).get("role")


def state(cluster):
    return cluster.status("default", BMSC).get("state", {})


def air(cluster):
    return {key: (flow, flow.port) for key, flow in cluster.carriers["default"].flows().items()}


def shows_nothing(cluster):
    for kind in (POOL, BEARER, LINEUP):
        for body in cluster.store.objects[kind].values():
            status = body["status"]
            ready = condition(status, "Ready")
            assert (ready["status"], ready["reason"]) == ("True", "Standby"), body
            assert ready["observedGeneration"] == body["metadata"]["generation"], body
            assert not status.keys() & {"tmgi", "tmgis", "flowId", "userPlane", "bearers", "offAirSince"}, body


def add_manifests(cluster):
    cluster.add_bmsc(**MANUAL)
    cluster.add_pool("p", 3)
    cluster.add_lineup("l")
    cluster.add_bearer("own", [1], userPlane={"service": {"port": 5000}})
    cluster.add_bearer("pooled", [2], pool="p")
    cluster.add_bearer("g1", [3], pool="p", tmgiGroup="g")
    cluster.add_bearer("g2", [4], pool="p", tmgiGroup="g")


def two_sites(**lab):
    """Runs the test with an active cluster that has four bearers on air, and a standby with the same objects."""

    def decorate(tale):
        async def play(east, **parameters):
            west = east.second_cluster("west")
            west.start_pod()
            for cluster in (east, west):
                add_manifests(cluster)
            west.edit("own", active=False)  # The generations differ between clusters.
            west.edit("own", active=None)
            await promote(east)
            await elapse(15)
            assert len(air(east)) == 4
            await tale(east, west, **parameters)

        first, _, *others = inspect.signature(tale).parameters.values()
        play.__signature__ = inspect.Signature([first, *others])
        return scenario(False, **{"secondConnection": "Refuse", "pathFailure": 3600.0} | lab)(play)

    return decorate
