"""Promise 6: each established flow that the operator ends needs a cause that the promise allows.

The causes are read from what passed on the wire and from what the API server stored, and never from the operator.
"""

from collections import Counter, defaultdict
from functools import partial

from mbms_operator.api.common import RESET_ANNOTATION
from mbms_operator.api.kinds import BEARER, BMSC, POOL
from mbms_operator.mb2.results import BearerResult
from mbms_operator.mb2.values import StartStopIndication
from mbms_operator.support import clock
from tests.sim import promises
from tests.sim.promises import number, number_of

_MANY_TRIES = 5
_BEFORE_THE_GRANT = 30.0
"""What happened to a number so long before its grant may still bear on it."""
_REPLACING = ("qos", "userPlane", "startTime", "area")


class Causes:
    def __init__(self, world, established):
        self.unexplained = []
        self.judged = 0
        self._world = world
        self._established = established
        self._bodies = {}
        self._spec_changes = defaultdict(list)
        self._events = defaultdict(list)
        """By carrier and TMGI, or by carrier alone: each time and what happened."""
        self._bmscs = {}
        self._granted_at = {}
        self._is_the_networks = False
        world.store.listeners.append(self._stored)
        for carrier in world.carriers.values():
            for lab in carrier.labs:
                core = lab.core
                lab.restart = partial(self._restarting, carrier, lab.restart)
                core.watchers.append(partial(self._carried_out, carrier))
                core.stop = partial(self._stopping, carrier, core.stop)
                core.terminate = partial(self._terminating, carrier, core.terminate)
                core.expire = partial(self._expiring, carrier, core.expire)

    def note(self, carrier, what, tmgi=None):
        self._events[carrier.name, tmgi].append((clock.now(), what))

    def _stored(self, kind, body, deleted):
        if kind is BEARER:
            before, self._bodies[number_of(body)] = self._bodies.get(number_of(body)), body
            changed = before and any(before["spec"].get(it) != body["spec"].get(it) for it in _REPLACING)
            if changed or deleted or not all(map(promises.wants_air, (body, before or body))):
                self._spec_changes[number_of(body)].append(clock.now())
            if any(it and it["spec"].get("suspend") for it in (before, body)):
                self.note(promises.carrier_of(self._world, body), "suspended", body.get("status", {}).get("tmgi"))
        elif kind is POOL and deleted:
            self.note(promises.carrier_of(self._world, body), "pool removed")
        elif kind is BMSC:
            self._bmsc_stored(self._world.carriers[body["metadata"]["name"]], body, deleted)

    def _bmsc_stored(self, carrier, body, deleted):
        status = body.get("status", {})
        state, reset = status.get("state", {}), body["metadata"].get("annotations", {}).get(RESET_ANNOTATION)
        lines = [line.split() for line in state.get("journal", "").splitlines()]
        writer, host = self._bmscs.get(carrier.name, (None, None))
        new_writer = state.get("writer", "").partition(" ")[0] or None
        self._bmscs[carrier.name] = new_writer, status.get("host")
        if deleted or not state.get("clean") or reset != status.get("lastHandledReset"):
            self.note(carrier, "person")
        if host != status.get("host"):
            self.note(carrier, "other host")
        for op, _, tmgi, *_ in (it for it in lines if len(it) > 1 and writer != new_writer):
            self.note(carrier, "lost start" if op[0] in "SR" else "lost change", tmgi)

    def _carried_out(self, carrier, action, reply):
        for tmgi in reply.allocation.tmgis if action.allocate else ():
            self._granted_at[carrier.name, tmgi] = clock.now()
        for tmgi in set(action.renew).difference(reply.allocation.tmgis if reply.allocation else ()):
            self.note(carrier, "not renewed", tmgi)
        for request, response in zip(action.bearers, reply.bearers, strict=True):
            if response.has(BearerResult.ACTIVATION_ONGOING):  # A denial of such a flow may only mean "not yet".
                self.note(carrier, "activation was put off", request.tmgi)
            elif response.has(BearerResult.OVERLAPPING_AREA | BearerResult.TMGI_NOT_IN_USE):
                self.note(carrier, "contradiction", request.tmgi)
            elif not response.succeeded and request.indication != StartStopIndication.START:
                is_denial = response.has(BearerResult.AUTHORIZATION_REJECTED)
                self.note(carrier, "denied change" if is_denial else "refused change", request.tmgi)

    def _restarting(self, carrier, restart, **how):
        self.note(carrier, "restart")
        for passage in carrier.middle.passages[-200:]:  # An answer from before the restart is not believed.
            passage.fault = passage.fault or (None if passage.is_settled else "overtaken")
        restart(**how)

    def _terminating(self, carrier, terminate, flow, *more, **options):
        self.note(carrier, "ended", flow.lease.tmgi)
        self._is_the_networks = True
        terminate(flow, *more, **options)
        self._is_the_networks = False

    def _expiring(self, carrier, expire, lease):
        self.note(carrier, "expired", lease.tmgi)
        expire(lease)

    def _stopping(self, carrier, stop, flow):
        passage = carrier.middle.passing
        is_expiry = flow.lease.expires_at <= clock.now()
        if passage and flow in self._established and not (self._is_the_networks or is_expiry):
            self.judged += 1
            if not self._has_cause(carrier, flow, passage):
                what = f"flow {flow.id} of {flow.lease.tmgi} was ended at {clock.now():.1f} by {passage.action}"
                self.unexplained.append(f"{what}, after only {dict(self._seen(carrier, flow))}")
        stop(flow)

    def _seen(self, carrier, flow):
        """Count what has happened to the flow's TMGI, and to its whole BM-SC, since about the TMGI's grant."""
        tmgi = flow.lease.tmgi
        since = self._granted_at.get((carrier.name, tmgi), 0) - _BEFORE_THE_GRANT
        seen = Counter(what for key in (tmgi, None) for at, what in self._events[carrier.name, key] if at >= since)
        owners = (self._bodies[number(it.qos.guaranteed_bitrate)] for it in flow.lease.flows.values())
        seen["suspended"] += any(body["spec"].get("suspend") for body in owners)
        for passage in (
            it for it in carrier.middle.passages if it.sent_at >= since and it is not carrier.middle.passing
        ):
            action, is_refused = passage.action, passage.fault in ("unable to comply", "redirect")
            indications = {it.indication for it in action.bearers if it.tmgi == tmgi}
            if tmgi in action.renew and (is_refused or not passage.is_settled):
                seen["not renewed"] += 1
            if not passage.is_settled or passage.fault == "overtaken":
                seen["lost start"] += StartStopIndication.START in indications or tmgi in action.release
                seen["lost change"] += bool(indications - {StartStopIndication.START})
            elif is_refused:
                seen["refused change"] += bool(indications - {StartStopIndication.START})
        return +seen

    def _has_cause(self, carrier, flow, passage):
        seen, action, tmgi = self._seen(carrier, flow), passage.action, flow.lease.tmgi
        if tmgi not in action.release and not any(it.tmgi == tmgi for it in action.bearers):
            return seen["person"] or (action.release_all and seen["other host"])
        if seen["person"] or seen["beyond the limits"]:
            return True
        return self._spec_says_so(flow, releases=bool(action.release)) or self._cannot_know(carrier, flow, seen, action)

    def _spec_says_so(self, flow, *, releases):
        owner = number(flow.qos.guaranteed_bitrate)
        body = self._bodies[owner]
        if (
            releases
            and "poolRef" in body["spec"]
            and promises.wants_air(body)
            and body in promises.bearers(self._world)
        ):
            return False
        was_changed = any(at > flow.started_at - _BEFORE_THE_GRANT for at in self._spec_changes[owner])
        # A refused spec is tried again later, and a clock that is wrong moves the times in a spec.
        is_pending = promises.values(body["spec"]) != promises.values_on_air(flow)
        has_times = "startTime" in body["spec"] or "stopTime" in body["spec"]
        return (
            was_changed
            or is_pending
            or has_times
            or not promises.wants_air(body)
            or "security" in body["spec"].get("userPlane", ())
        )

    def _cannot_know(self, carrier, flow, seen, action):
        """Return whether the operator has asked, and still cannot know what the TMGI carries."""
        failed_changes = seen["lost change"] + seen["refused change"]
        unaskable = seen["suspended"] or any(it.request.start_time for it in flow.lease.flows.values())
        is_not_audited = unaskable or failed_changes or seen["denied change"] >= _MANY_TRIES
        if not action.release:  # A STOP ends a flow whose end was announced, or that no status shows any longer.
            return (seen["ended"] and is_not_audited) or seen["lost start"] or seen["lost change"]
        signs = seen["ended"] + seen["expired"] + seen["restart"] + seen["other host"]
        may_lapse = carrier.core.settings.tmgi_lifetime < 3600 or carrier.core.settings.start_lifetime
        return bool(
            seen["lost start"]
            or seen["contradiction"]
            or seen["pool removed"]
            or failed_changes + seen["denied change"] * bool(failed_changes) >= _MANY_TRIES
            or (signs and seen["lost change"])
            or (seen["ended"] and seen["refused change"] and seen["activation was put off"])
            or ((seen["restart"] or seen["other host"]) and (is_not_audited or seen["not renewed"] or seen["busy"]))
            or ((seen["expired"] or may_lapse) and (seen["not renewed"] or seen["busy"]))
        )
