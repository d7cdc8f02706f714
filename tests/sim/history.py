"""One seeded history of edits and failures. After it has settled, the promises must hold."""

import asyncio
import logging
import random

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.mb2.messages import Action
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.loop import POD, virtual_time
from tests.sim.world import World

log = logging.getLogger("history")

_STEPS = 45
_SETTLING = 150
_BASE_RATE = 10_000


def run_history(seed):
    """Raises AssertionError if a promise is broken. Returns the writes, which the seed alone decides."""
    random.seed(seed)
    with virtual_time() as loop:
        writes = loop.run_until_complete(History(seed).play())
        assert not loop.errors, loop.errors
        return writes


class History:
    def __init__(self, seed):
        self.rng = random.Random(seed)
        # One history in four has only the operator's own life in it, which must not touch the air.
        self.calm = seed % 4 == 3
        self.count = 0
        self.interrupted = []
        self.in_flight = set()
        self.established = set()

    async def play(self):
        rng = self.rng
        relayed = rng.random() < 0.5
        # A long lifetime keeps an orphan from expiring before it is looked for. A short one exercises expiry.
        lifetime = 3600 if self.calm or rng.random() < 0.7 else 40
        lab = {"reuseIdentifiers": rng.random() < 0.85, "tmgiLifetime": lifetime, "serviceAreas": list(range(1, 9))}
        if not relayed and rng.random() < 0.25:
            lab["withoutFeatures"] = ["Heartbeat"]
        if self.calm:
            lab["pathFailure"] = 3600.0
        else:
            lab |= {"areaCapacity": rng.choice([None, 3 * _BASE_RATE + 900]), "tmgiQuota": rng.choice([1000, 1000, 9])}
        with World(rng, relayed, **lab) as self.world:
            world = self.world
            world.faults.wire = 0 if self.calm else rng.choice([0, 0.05, 0.15, 0.3])
            world.faults.api = rng.choice([0, 0.02, 0.1])
            world.faults.api_latency = rng.choice([0.01, 0.05, 0.4])
            log.info("relayed=%s calm=%s %s %s", relayed, self.calm, lab, world.faults)
            world.add_bmsc(limits={"bearersPerRequest": rng.choice([2, 100])})
            self._follow_the_air()
            for namespace in "ab":
                world.add_pool("pool", rng.randint(1, 4), namespace)
            for _ in range(rng.randint(1, 2)):
                world.start_pod()
            for _ in range(_STEPS):
                self._step()
                await asyncio.sleep(rng.choice([0, 0, 0.01, 0.05, 0.2, 1, 3, 8]) * rng.random())
            await self._settle()
            await self._check()
            return world.store.writes

    def _step(self):
        life = {self.create: 6, self.kill: 2, self.hand_over: 1, self.freeze: 1, self.api_outage: 0.5}
        life |= {self.cut_off: 0.3, self.break_watch: 0.5}
        edits = {self.edit: 6, self.delete: 2, self.force_delete: 0.7, self.resize: 1, self.replace_pool: 0.2}
        network = {self.terminate: 3, self.expire: 2, self.restart: 1, self.drop: 1, self.outage: 0.5, self.busy: 0.3}
        races = {self.race_a_late_request: 5, self.race_a_late_notice: 2, self.race_a_crash: 2}
        steps = life if self.calm else life | edits | network | races
        step = self.rng.choices(list(steps), list(steps.values()))[0]
        log.info("%s %s", step.__name__, step() or "")

    async def _settle(self):
        world = self.world
        await asyncio.sleep(self.rng.uniform(0, 15))
        log.info("the faults end")
        world.faults.wire = world.faults.api = 0
        world.faults.api_latency = 0.02
        asyncio.get_running_loop().before_callback = world.middle.intercept = None
        world.configure_lab(areaCapacity=None, tmgiQuota=1000)
        await asyncio.sleep(self.rng.uniform(0, 60))
        # A suspended bearer is not audited, so its status is promised to be true only once it is resumed.
        for body in promises.bearers(world):
            world.store.edit(BEARER, body, {"suspend": None})
        await asyncio.sleep(_SETTLING)
        # Replacing a bearer interrupts it, so after a refusal for capacity that is tried again only slowly.
        for _ in range(40):
            refusals = (body["status"].get("state", {}).get("refusal", {}) for body in promises.bearers(world))
            if any(refusal.get("reason") == "ResourcesExceeded" for refusal in refusals):
                await asyncio.sleep(100)
        await asyncio.sleep(6)

    async def _check(self):
        world = self.world
        promises.status_is_true(world)
        assert not world.crashes, world.crashes[0]
        assert not self.calm or set(self.interrupted) <= self.in_flight, (self.interrupted, self.in_flight)
        promises.loss_has_healed(world)
        promises.tenants_are_apart(world)
        await promises.steady_state_is_silent(world, 30)

    def _follow_the_air(self):
        """Note which established flows end, and on which TMGIs a START was in flight at a bad moment."""
        world, stop, writers = self.world, self.world.core.stop, [None]

        def stopping(flow):
            if (flow.lease.tmgi, flow.id, flow.qos.guaranteed_bitrate) in self.established:
                self.interrupted.append(flow.lease.tmgi)
            stop(flow)

        def stored(kind, body, deleted):
            if kind is BEARER and (flow := promises.shown_flow(body)):
                self.established.add((*flow, body["spec"]["qos"]["guaranteedBitrate"]))
            elif kind is BMSC and (state := body.get("status", {}).get("state")):
                marks = ("S?",) if state["writer"] == writers[-1] else ("S?", "S")
                writers.append(state["writer"])
                lines = (line.split() for line in state.get("journal", "").splitlines())
                self.in_flight |= {line[2] for line in lines if line[0] in marks}

        world.core.stop = stopping
        world.store.listeners.append(stored)

    def _after(self, seconds, action):
        asyncio.get_running_loop().call_later(seconds, action, context=self.world.faults.outside)

    def _pick(self, items):
        return self.rng.choice(items) if (items := list(items)) else None

    def _area(self):
        codes = self.rng.sample(range(1, 7), self.rng.randint(1, 2))
        if not self.calm and self.rng.random() < 0.05:
            codes.append(promises.UNKNOWN_AREA)
        if self.rng.random() < 0.1:
            return {"serviceAreas": None, "cells": [{"plmn": "001-01", "eci": code} for code in codes[:1]]}
        return {"serviceAreas": codes, "cells": None}

    def create(self):
        rng = self.rng
        self.count += 1
        name, namespace = f"b{rng.randint(1, 9)}", rng.choice("aab")
        if self.world.store.get(BEARER, name, namespace):
            return None
        spec = rng.choice([{}, {"pool": "pool"}, *[{"pool": "pool", "tmgiGroup": group} for group in "ggh"]])
        if rng.random() < 0.1:
            spec["restorePolicy"] = "Never"
        # The rate is each bearer's own, which tells whose a flow is.
        qos = {"guaranteedBitrate": _BASE_RATE + self.count, "arp": {"mayPreempt": rng.random() < 0.3}}
        self.world.add_bearer(
            name, priority=rng.randint(1, 15), namespace=namespace, area=self._area(), qos=qos, **spec
        )
        return namespace, name, spec

    def edit(self):
        rng = self.rng
        if not (body := self._pick(promises.bearers(self.world))):
            return None
        change = rng.choice(
            [
                {"area": self._area()},
                {"area": self._area()},
                {"qos": {"arp": {"priority": rng.randint(1, 15)}}},
                {"qos": {"qci": rng.choice([1, 65, 66])}},
                {"active": not body["spec"].get("active", True)},
                {"suspend": rng.random() < 0.4},
            ]
        )
        self.world.store.edit(BEARER, body, change)
        return body["metadata"]["namespace"], body["metadata"]["name"], change

    def delete(self, force=False):
        # A bearer with its own TMGI that is removed by force while no operator runs is a stated limit.
        if body := self._pick(body for body in promises.bearers(self.world) if not force or "poolRef" in body["spec"]):
            self.world.store.delete(BEARER, body, force)
            return body["metadata"]["namespace"], body["metadata"]["name"]
        return None

    def force_delete(self):
        return self.delete(force=True)

    def resize(self):
        if pool := self._pick(self.world.store.objects[POOL].values()):
            self.world.store.edit(POOL, pool, {"size": self.rng.randint(0, 5)})

    def replace_pool(self):
        if pool := self.world.store.get(POOL, "pool", "b"):
            self.world.store.delete(POOL, pool)
        else:
            self.world.add_pool("pool", 2, "b")

    def _at_some_await(self, action):
        """Do this to the pod that is running when so many more callbacks have run."""
        loop, left = asyncio.get_running_loop(), self.rng.randint(0, self.rng.choice([10, 60, 200]))

        def count(pod):
            nonlocal left
            left -= pod.held is None
            if left < 0:
                loop.before_callback = None
                log.info("  now: %s", pod.name)
                self.world.faults.outside.run(action, pod)

        loop.before_callback = count
        (self.create if self.calm else self.rng.choice([self.create, self.edit, self.terminate, self.delete]))()

    def kill(self):
        def kill(pod):
            pod.kill()
            self._after(self.rng.uniform(0, 5), self.world.start_pod)

        self._at_some_await(kill)

    def freeze(self):
        def freeze(pod):
            pod.freeze()
            self._after(self.rng.uniform(1, 15), pod.thaw)

        self._at_some_await(freeze)

    def hand_over(self):
        if pod := self._pick(pod for pod in self.world.living_pods() if pod.leads and not pod.leaving):
            pod.terminate()
            self.world.start_pod()
        return pod and pod.name

    def _for_a_while(self, owner, flag, longest):
        setattr(owner, flag, True)
        self._after(seconds := self.rng.uniform(0.5, longest), lambda: setattr(owner, flag, False))
        return f"until {clock.now() + seconds:.1f}"

    def api_outage(self):
        return self._for_a_while(self.world.store, "down", 20)

    def cut_off(self):
        pod = self._pick(self.world.living_pods())
        return pod and (pod.name, self._for_a_while(pod.api, "cut_off", 15))

    def break_watch(self):
        if pod := self._pick(self.world.living_pods()):
            pod.break_watch(self.rng.choice([BEARER, BEARER, POOL, BMSC]), self.rng.uniform(0.5, 10))

    def terminate(self):
        if flow := self._pick(self.world.core.flows()):
            self.world.terminate(flow)
        return flow and (flow.lease.tmgi, flow.id)

    def expire(self):
        if tmgi := self._pick(self.world.core.leases):
            self.world.expire(tmgi)
        return tmgi

    def _pick_on_air(self):
        return self._pick(body for body in promises.bearers(self.world) if promises.shown_flow(body))

    def _change(self, body, change):
        meta, store = body["metadata"], self.world.store
        if current := store.get(BEARER, meta["name"], meta["namespace"]):
            store.edit(BEARER, current, change) if change else store.delete(BEARER, current)

    def _upset(self, fault, procedures):
        """The next such request meets this fault."""
        middle = self.world.middle

        def intercept(fields):
            if Action.from_fields(fields).procedure not in procedures:
                return None
            middle.intercept = None
            return fault() if callable(fault) else fault

        middle.intercept = intercept

    def race_a_late_request(self):
        """A request lingers past its time-out, while its bearer is changed again."""
        rng = self.rng
        if not (body := self._pick_on_air()):
            return None
        restart = {"qos": {"qci": rng.randint(1, 4)}}
        first = rng.choice([{"area": self._area()}, {"active": False}, restart, None, "ends", "ends"])
        second = rng.choice([{"area": self._area(), "active": True}, {"active": False}, restart, None])
        self._upset("very late", ["release"] if first is None else ["bearer"])
        tmgi, flow_id = promises.shown_flow(body)
        if first != "ends":
            self._change(body, first)
        elif (lease := self.world.core.leases.get(tmgi)) and flow_id in lease.flows:
            self.world.terminate(lease.flows[flow_id])
        self._after(rng.uniform(2, 4), lambda: (self._change(body, second), self.create()))
        return body["metadata"]["name"], first, second

    def race_a_late_notice(self):
        """An identifier is given out again before we hear that its last holder lost it."""
        self.world.middle.delay_next_notice = True
        return self.rng.choice([self.expire, self.expire, self.terminate])(), self.create(), self.create()

    def race_a_crash(self):
        """The leader dies just as a request leaves, and the spec moves on before a successor looks."""

        def crash():
            pod = POD.get()
            pod.kill()
            self._after(
                0.5, lambda: (self._change(body, self.rng.choice([{"active": False}, None])), self.world.start_pod())
            )
            return self.rng.choice([None, "very late"])

        if not (body := self._pick(promises.bearers(self.world))):
            return None
        self._upset(crash, ["bearer"])
        self._change(body, {"active": True, "area": self._area()})
        return body["metadata"]["name"], self.create()

    def restart(self):
        self.world.middle.restart_bmsc()

    def drop(self):
        self.world.middle.drop()

    def outage(self):
        self.world.middle.drop()
        return self._for_a_while(self.world.middle, "down", self.rng.choice([5, 50]))

    def busy(self):
        self.world.configure_lab(busy=True)
        self._after(self.rng.uniform(0.5, 8), lambda: self.world.configure_lab(busy=False))
