"""What can happen in a history: users' edits, the network's events, and the operator's own life."""

import asyncio
import logging

from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.mb2.messages import BearerRequest, GcsActionRequest
from mbms_operator.mb2.values import Area, Arp, Qos, StartStopIndication
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.loop import POD
from tests.sim.promises import SECOND, number_of

log = logging.getLogger("history")

BASE_RATE = 10_000
_OTHER_CLIENT = "other.example.org"


def _can_be_audited(flow):
    """A flow that ends in a gap is missed until its start time: a stated limit."""
    return (flow.request.start_time or 0) < clock.wall() + 60


class Moves:
    def __init__(self, world, causes, *, calm, strict=False):
        """A calm history has only the operator's own life in it, and new bearers. Strict adds quotas and resets."""
        self.world = world
        self.causes = causes
        self.undoings = []
        """What ends the troubles that are still to end by themselves."""
        self.rng = world.rng
        self.calm = calm
        self.strict = strict
        self.count = 0
        self.carrier = world.carriers["default"]

    def make_one(self):
        moves = self.weights()
        move = self.rng.choices(list(moves), list(moves.values()))[0]
        self.carrier = self.rng.choice([self.world.carriers["default"], *self.world.carriers.values()])
        log.info("%s %s %s", move.__name__, self.carrier.name, move() or "")

    def weights(self):
        life = {self.create: 6, self.kill: 2, self.hand_over: 1, self.freeze: 1, self.api_outage: 0.5}
        life |= {self.cut_off: 0.3, self.break_watch: 0.5}
        edits = {self.edit: 8, self.delete: 2, self.force_delete: 0.7, self.resize: 1, self.replace_pool: 0.5}
        edits |= {self.change_policy: 0.7, self.step_a_clock: 0.5}
        edits |= {self.set_a_quota: 1.5, self.reset: 0.7} if self.strict else {}
        network = {self.terminate: 3, self.expire: 2, self.restart: 1, self.drop: 1, self.outage: 0.5, self.busy: 0.3}
        network |= {self.restart_silently: 0.5, self.serve_another_client: 1}
        network |= {self.seem_to_restart: 0.5, self.take_over: 0.2, self.disconnect: 0.6, self.fail_an_agent: 0.5}
        races = {self.race_a_late_request: 5, self.race_a_late_notice: 2, self.race_a_crash: 2}
        return life if self.calm else life | edits | network | races

    def _serving_lab(self):
        host = self.world.status(self.carrier.name, BMSC).get("host")
        return next((lab for lab in self.carrier.labs if lab.node.host == host), self.carrier.lab)

    def _after(self, seconds, action):
        asyncio.get_running_loop().call_later(seconds, action, context=self.world.faults.outside)

    def _pick(self, items):
        return self.rng.choice(items) if (items := list(items)) else None

    def _area(self):
        codes = self.rng.sample(range(1, 7), self.rng.randint(1, 2))
        if not self.calm and self.rng.random() < 0.1:
            codes.append(self.rng.choice([promises.UNKNOWN_AREA, promises.REJECTED_AREA]))
        if self.rng.random() < 0.1:
            return {"serviceAreas": None, "cells": [{"plmn": "001-01", "eci": code} for code in codes[:1]]}
        return {"serviceAreas": codes, "cells": None}

    def _schedule(self):
        """Each time comes before the history is judged, or long after."""
        start, stop = (self.rng.choice([None, self.rng.uniform(2, 40), far]) for far in (6000, 7000))
        times = {"startTime": start, "stopTime": stop if not start or (stop or 0) > start + 1 else None}
        return {name: wait and clock.rfc3339(clock.wall() + wait) for name, wait in times.items()}

    def create(self):
        rng = self.rng
        self.count += 1
        name, namespace = f"b{rng.randint(1, 9)}", rng.choice("aab")
        if self.world.store.get(BEARER, name, namespace):
            return None
        pool, own = (SECOND, {"bmscRef": {"name": SECOND}}) if self.carrier.name == SECOND else ("pool", {})
        spec = rng.choice([own, {"pool": pool}, *[{"pool": pool, "tmgiGroup": group} for group in "ggh"]])
        if not self.calm and rng.random() < 0.12:
            spec |= self._schedule()
        if rng.random() < 0.1:
            spec["restorePolicy"] = "Never"
        qos = {"guaranteedBitrate": BASE_RATE + self.count, "arp": {"mayPreempt": rng.random() < 0.3}}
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
                {"qos": {"guaranteedBitrate": BASE_RATE * rng.randint(1, 3) + number_of(body)}},
                {"userPlane": {"security": rng.choice(["None", "Requested", "Required"])}},
                self._schedule(),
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
        namespace, force = self.rng.choice("ab"), self.rng.random() < 0.6
        if pool := self.world.store.get(POOL, "pool", namespace):
            self.world.store.delete(POOL, pool, force)
        else:
            self.world.add_pool("pool", 2, namespace)
        return namespace, "is new" if not pool else "by force" if force else "is deleted"

    def change_policy(self):
        limit = self.rng.choice([{"maxTmgis": 2}, {"highestPriority": 6}, {"serviceAreas": [1, 2, 3, 4]}])
        allowed = {"matchLabels": {"team": self.rng.choice("ab")}}
        lifted = {"namespaceLimits": None, "allowedNamespaces": None}
        change = self.rng.choice([{"namespaceLimits": [limit]}, {"allowedNamespaces": allowed}, lifted])
        self.world.edit(self.carrier.name, BMSC, **change)
        return change

    def set_a_quota(self):
        limit = self.rng.choice([{"maxBearers": 3}, {"totalBitrate": 2 * BASE_RATE + 900}, {"mayPreempt": False}])
        self.world.edit(self.carrier.name, BMSC, namespaceLimits=[limit])
        return limit

    def reset(self):
        self.world.reset(self.carrier.name)

    def step_a_clock(self):
        if pod := self._pick(self.world.living_pods()):
            pod.clock_error = self.rng.choice([-8000, -100, 100, 8000])
            self._after(self.rng.uniform(1, 20), lambda: setattr(pod, "clock_error", 0))
        return pod and (pod.name, pod.clock_error)

    def restart_silently(self):
        # Without the heartbeat, this goes unnoticed until the next renewal: a stated limit.
        if not self.carrier.core.settings.without_features:
            self.causes.note(self.carrier, "restart")
            self.carrier.restart_silently()

    def serve_another_client(self):
        """It takes up TMGIs that were ours, if the BM-SC hands them out again."""
        tmgis = (carrier := self.carrier).carry_out(_OTHER_CLIENT, allocate=2).allocation.tmgis
        qos, area = Qos(65, 1, 1, Arp(1, False, False)), Area((7,))
        self.carrier.carry_out(
            _OTHER_CLIENT,
            bearers=tuple(BearerRequest(StartStopIndication.START, it, qos=qos, area=area) for it in tmgis),
        )
        self._after(self.rng.uniform(1, 100), lambda: tmgis and carrier.carry_out(_OTHER_CLIENT, release=tmgis))
        return tmgis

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
        if flow := self._pick(filter(_can_be_audited, self.carrier.flows().values())):
            self.carrier.terminate(flow)
        return flow and (flow.lease.tmgi, flow.id)

    def expire(self):
        leases = self.carrier.leases().values()
        if tmgi := self._pick(it.tmgi for it in leases if all(map(_can_be_audited, it.flows.values()))):
            self.carrier.expire(tmgi)
        return tmgi

    def _pick_on_air(self):
        return self._pick(body for body in promises.bearers(self.world, self.carrier) if promises.shown_flow(body))

    def _change(self, body, change):
        meta, store = body["metadata"], self.world.store
        if current := store.get(BEARER, meta["name"], meta["namespace"]):
            store.edit(BEARER, current, change) if change else store.delete(BEARER, current)

    def _upset(self, fault, procedures):
        """The next such request meets this fault."""
        middle = self.carrier.middle

        def intercept(fields):
            if GcsActionRequest.from_fields(fields).procedure not in procedures:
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
        elif (
            (lease := self.carrier.leases().get(tmgi))
            and flow_id in lease.flows
            and _can_be_audited(lease.flows[flow_id])
        ):
            self.carrier.terminate(lease.flows[flow_id])
        self._after(rng.uniform(2, 4), lambda: (self._change(body, second), self.create()))
        return body["metadata"]["name"], first, second

    def race_a_late_notice(self):
        """An identifier is given out again before we hear that its last holder lost it."""
        self.carrier.middle.delay_next_notice = True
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
        self.carrier.middle.restart_bmsc(self._serving_lab())

    def seem_to_restart(self):
        self.carrier.middle.restart_bmsc(self._serving_lab(), keep_state=True)

    def take_over(self):
        """By a mate of another name, which may have the state of the last."""
        if len(self.carrier.labs) > 1:
            return None
        self.count += 1
        how = {"host": f"mate{self.count}.example.net", "keep_state": self.rng.random() < 0.5}
        self.carrier.middle.restart_bmsc(**how)
        return how

    def disconnect(self):
        cause, port = self.rng.choice(list(DisconnectCause)), self._pick(self.carrier.middle.pipes)
        self._after(self.rng.uniform(0, 0.15), lambda: self.carrier.middle.disconnect(cause, port))
        return cause.name, self.rng.choice([self.create, self.edit])()

    def fail_an_agent(self):
        """Until a heartbeat has met it: a shorter failure goes unnoticed, like any loss on a live link."""
        carrier, sent = self.carrier, len(self.carrier.middle.sent)

        def mend():
            if {GcsActionRequest(), GcsActionRequest(release_all=True)} & set(
                map(GcsActionRequest.from_fields, carrier.middle.sent[sent:])
            ):
                self._after(0.1, lambda: carrier.configure(frontError=None))
            else:
                self._after(1, mend)

        if not carrier.core.settings.front or carrier.core.settings.front_error:
            return None
        carrier.configure(frontError=self.rng.choice([3002, 3004, 5012]))
        self._after(seconds := self.rng.uniform(0.5, self.rng.choice([8, 50])), mend)
        return carrier.core.settings.front_error, seconds

    def drop(self):
        self.carrier.middle.drop(self._pick([None, *self.carrier.middle.pipes]))

    def outage(self):
        self.carrier.middle.drop()
        return self._for_a_while(self.carrier.middle, "down", self.rng.choice([5, 50]))

    def busy(self):
        self.causes.note(self.carrier, "busy")
        return self._configure_for_a_while(self.rng.choice([8, 8, 60]), busy=(True, False))

    def _configure_for_a_while(self, longest, **settings):
        """Each setting is given as its value meanwhile and its value afterwards."""
        carrier, labs = self.carrier, [self._serving_lab()]
        carrier.configure(labs, **{name: values[0] for name, values in settings.items()})
        return self._undo_within(
            longest, lambda: carrier.configure(labs, **{name: values[1] for name, values in settings.items()})
        )

    def _undo_within(self, longest, undo):
        def once():
            if undo in self.undoings:
                self.undoings.remove(undo)
                undo()

        self.undoings.append(undo)
        self._after(seconds := self.rng.uniform(0.5, longest), once)
        return f"until {clock.now() + seconds:.1f}"
