"""The real controller, runner and link in simulated pods, against the lab BM-SC."""

import asyncio
import contextvars
import copy
import logging
from unittest import mock

from mbms_operator.api.common import RESET_ANNOTATION, RETRY_ANNOTATION
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, NAMESPACE, POOL
from mbms_operator.kube.informer.cache import CACHED_KINDS
from mbms_operator.lab import server
from mbms_operator.manager.manager import Manager
from mbms_operator.manager.metrics import OperatorMetrics
from mbms_operator.manager.supervisor import ManagerOptions
from mbms_operator.mb2.link.peer_entry import PeerDialer
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support import clock
from tests.sim.api import FlakyClient, Store, merged
from tests.sim.carrier import ORIGIN, Carrier, Procedures
from tests.sim.loop import POD
from tests.sim.network import Faults

QUARANTINE = 10
TIMERS = {"request": "2s", "heartbeat": "5s", "watchdog": "6s", "pathFailure": "25s", "quarantine": f"{QUARANTINE}s"}


class Pod:
    def __init__(self, world, name):
        self.name = name
        self.cluster = world
        self.held = None
        """The callbacks that wait while it is frozen or dead."""
        self.dead = self.leaving = False
        self.clock_error = world.rng.uniform(-2, 2) if world.faults.api or world.faults.wire else 0
        self.api = FlakyClient(world.store, world.faults, world.rng, self._knows_one)
        self._world = world
        self._loop = asyncio.get_running_loop()
        self._context = contextvars.Context()
        self._context.run(POD.set, self)
        self._watch_clear_at = dict.fromkeys(CACHED_KINDS, 0.0)
        self._watch_is_broken = dict.fromkeys(CACHED_KINDS, 0)
        self._breaks = dict.fromkeys(CACHED_KINDS, 0)
        self.controller = self._context.run(self.make_controller)
        self._context.run(self.controller.start)
        world.store.listeners.append(self._watch)
        for kind in CACHED_KINDS:
            self._context.run(self.controller.gap, kind)

    def make_controller(self):
        options = ManagerOptions("default", self.name, lease_duration=4.0, hold_time=self._world.hold_time)
        self.metrics = OperatorMetrics(
            lambda: self.controller.supervisors,
            lambda: not self.controller.unready(),
            lambda: self.controller.unassigned_bearers(),
        )
        return Manager(self.api, options, PeerDialer(self._world.dial), self.metrics)

    @property
    def leads(self):
        return any(supervisor.runner for supervisor in self.controller.supervisors.values())

    def freeze(self):
        self.held = self.held or []

    def thaw(self):
        if not self.dead:
            held, self.held = self.held or [], None
            self._loop.resume(held)

    def kill(self):
        self.freeze()
        self.dead = True
        for carrier in self._world.carriers.values():
            carrier.middle.pod_died(self)

    def terminate(self):
        self.leaving = True
        self._loop.create_task(self.controller.stop(), context=self._context).add_done_callback(lambda _: self.kill())

    def break_watch(self, kind, seconds):
        """Its events are lost, as across a 410."""

        def mend():
            self._watch_is_broken[kind] -= 1
            if not self._watch_is_broken[kind]:
                self.controller.gap(kind)

        self._watch_is_broken[kind] += 1
        self._breaks[kind] += 1
        self._loop.call_later(seconds, mend, context=self._context)

    def cut_off(self, seconds):
        """Nothing passes between it and the API server, or its watches would tell it of a successor."""
        self.api.cut_off = True
        self._loop.call_later(seconds, setattr, self.api, "cut_off", False, context=self._world.faults.outside)
        for kind in CACHED_KINDS:
            self.break_watch(kind, seconds)

    def _knows_one(self, bodies):
        known = {it.uid for objects in self.controller.cache.objects.values() for it in objects.values()}
        return any(body["metadata"]["uid"] in known for body in bodies)

    def _deliver(self, breaks, kind, body, deleted):
        if breaks == self._breaks[kind]:
            self.controller.watched(kind, body, deleted)

    def _watch(self, kind, body, deleted):
        if self.dead or self._watch_is_broken[kind]:
            return
        rng = self._world.rng
        delay = rng.uniform(0, 3) if rng.random() < self._world.faults.api else rng.uniform(0.001, 0.02)
        self._watch_clear_at[kind] = when = max(self._watch_clear_at[kind], self._loop.time() + delay)
        self._loop.call_at(when, self._deliver, self._breaks[kind], kind, body, deleted, context=self._context)


class World(logging.Handler):
    def __init__(self, rng, relayed=False, hold_time=60.0, **lab):
        super().__init__(logging.ERROR)
        self.rng = rng
        self.hold_time = hold_time
        self.faults = Faults(longest_delay=QUARANTINE - 0.5)
        self.store = Store(rng)
        first = Carrier("default", self.faults, rng, relayed, **lab)
        self.carriers = {"default": first}
        # Most stories have only this one.
        self.core, self.lab, self.middle = first.core, first.lab, first.middle
        self.configure_lab, self.terminate, self.expire = first.configure, first.terminate, first.expire
        self._with_habits = mock.patch.object(server, "GarProcessor", Procedures)
        self.pods = []
        self.crashes = []
        self.site = ""
        self.is_unplugged = False
        """Its pods cannot reach any carrier."""
        self._add_namespaces()

    def _add_namespaces(self):
        for namespace in ("a", "b"):
            self.store.create(NAMESPACE, "", {"metadata": {"name": namespace, "labels": {"team": namespace}}})

    def second_cluster(self, site):
        """It has the same carriers, and an API server and pods of its own."""
        other = copy.copy(self)
        other.site, other.store, other.pods = site, Store(self.rng), []
        other._add_namespaces()
        return other

    def unplug(self, is_unplugged=True):
        self.is_unplugged = is_unplugged
        for port, pipe in list(self.middle.pipes.items()):
            if is_unplugged and pipe.owner.cluster is self:
                self.middle.drop(port)

    def __enter__(self):
        logging.getLogger("mbms_operator").addHandler(self)
        self._with_habits.start()
        return self

    def __exit__(self, *_):
        logging.getLogger("mbms_operator").removeHandler(self)
        self._with_habits.stop()

    def emit(self, record):
        self.crashes.append(self.format(record))

    def start_pod(self):
        self.pods.append(Pod(self, f"{self.site}pod{len(self.pods)}"))
        return self.pods[-1]

    def living_pods(self):
        return [pod for pod in self.pods if not pod.dead]

    async def dial(self, endpoint, *more):
        if self.is_unplugged:
            raise OSError("no route to host")
        await self.carriers.get(endpoint.address.host, self.carriers["default"]).middle.dial(endpoint, *more)

    def add_carrier(self, name, relayed=False, bmsc=None, **lab):
        """Its TMGIs have the same values as the first one's."""
        realm = f"{name}.example.net"
        self.carriers[name] = Carrier(name, self.faults, self.rng, relayed, host=f"bmsc.{realm}", realm=realm, **lab)
        self.add_bmsc(name, destination={"realm": realm}, peers=[{"address": name, "transport": "TCP"}], **bmsc or {})

    def add_bmsc(self, name="default", **spec):
        defaults = {
            "origin": {"host": ORIGIN, "realm": "example.org"},
            "destination": {"realm": "epc.example.net"},
            "peers": [{"address": "127.0.0.1", "transport": "TCP"}],
            "timers": TIMERS,
        }
        self.store.create(BMSC, "", {"metadata": {"name": name}, "spec": merged(defaults, spec)})

    def add_pool(self, name, size, namespace="a", **spec):
        self.store.create(POOL, namespace, {"metadata": {"name": name}, "spec": {"size": size, **spec}})

    def add_bearer(self, name, areas=(1,), priority=5, pool=None, namespace="a", **spec):
        defaults = {
            "area": {"serviceAreas": list(areas)},
            "qos": {"qci": 65, "guaranteedBitrate": 64_000, "arp": {"priority": priority}},
        } | ({"poolRef": {"name": pool}} if pool else {})
        self.store.create(BEARER, namespace, {"metadata": {"name": name}, "spec": merged(defaults, spec)})

    def add_lineup(self, name, namespace="a", **spec):
        self.store.create(LINEUP, namespace, {"metadata": {"name": name}, "spec": spec})

    def label(self, name, **labels):
        body = self.store.get(BEARER, name)
        self.store.save(BEARER, body | {"metadata": body["metadata"] | {"labels": labels}})

    def edit(self, name, kind=BEARER, **spec):
        self.store.edit(kind, self.store.get(kind, name), spec)

    def delete(self, name, kind=BEARER, force=False):
        self.store.delete(kind, self.store.get(kind, name), force)

    def status(self, name, kind=BEARER, namespace="a"):
        return self.store.get(kind, name, namespace).get("status", {})

    def reason(self, name, kind=BEARER, type="Ready", namespace="a"):
        return condition(self.status(name, kind, namespace), type).get("reason")

    def flow(self, name):
        """The lab's flow under the identifiers in that bearer's status."""
        status = self.status(name)
        lease = self.core.leases.get(status.get("tmgi"))
        return lease and lease.flows.get(status.get("flowId"))

    def retry(self, body):
        annotations = {RETRY_ANNOTATION: str(self.store.version)}
        self.store.save(BEARER, body | {"metadata": body["metadata"] | {"annotations": annotations}})

    def reset(self, name="default", value=None):
        """The value is a new one unless it is given. The store's version alone comes round again after a restore."""
        body = self.store.get(BMSC, name)
        annotations = {RESET_ANNOTATION: value or f"{self.store.version} at {clock.now()}"}
        self.store.save(BMSC, body | {"metadata": body["metadata"] | {"annotations": annotations}})
