"""Watching a whole history, at the BM-SCs and in the API server, for what no final state would show."""

from functools import partial

from mbms_operator.api.kinds import BEARER, NAMESPACE, POOL
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.mb2.values import StartStopIndication
from tests.sim import promises
from tests.sim.causes import Causes
from tests.sim.ports import Ports
from tests.sim.promises import number, number_of, sharers, shown_flow


class Witness:
    def __init__(self, world):
        self.faults = []
        self._world = world
        self._sharers = {}
        self._granted = {}
        self._established = set()
        self._in_flight = set()
        self._cut = []
        self._on_record = set()
        world.store.listeners.append(self._stored)
        world.store.list_listeners.append(self._listed)
        for carrier in world.carriers.values():
            for core in (lab.core for lab in carrier.labs):
                core.watchers.append(partial(self._carried_out, carrier))
                core.stop = partial(self._stopping, carrier, core.stop)
        self.causes = Causes(world, self._established)
        self.ports = Ports(world)

    def all_faults(self):
        return [*self.faults, *self.causes.unexplained, *self.ports.faults]

    def forgive(self):
        """What has happened so far was beyond the limits of the promises."""
        for faults in (self.faults, self.causes.unexplained, self.ports.faults):
            faults.clear()

    def cut_needlessly(self):
        """Established flows that ended, though no START of their group was in flight at a bad moment."""
        lost = (
            GcsActionRequest.from_fields(fields)
            for it in self._world.carriers.values()
            for fields in it.middle.unanswered.values()
        )
        starts = (
            request for action in lost for request in action.bearers if request.indication == StartStopIndication.START
        )
        excused = self._in_flight | {self._sharers[number(request.qos.guaranteed_bitrate)] for request in starts}
        return [group for group in self._cut if group not in excused]

    def leaked(self, carrier):
        """TMGIs that carried a flow of ours, are still ours, and are in no status."""
        shown = promises.shown_tmgis(self._world, carrier)
        return [tmgi for tmgi, lease in carrier.leases().items() if lease in self._on_record and tmgi not in shown]

    def _carried_out(self, carrier, action, reply):
        leases = carrier.leases() if action.bearers else {}
        for request, response in zip(action.bearers, reply.bearers, strict=True):
            lease = leases.get(request.tmgi)
            if not response.succeeded or not (flow := lease.flows.get(response.flow_id)):
                continue
            owner = number(flow.qos.guaranteed_bitrate)
            if request.indication == StartStopIndication.START:
                self._granted.setdefault((carrier.name, lease.tmgi, flow.id, flow.port), {})[owner] = flow
                if len({self._sharers[number(it.qos.guaranteed_bitrate)] for it in lease.flows.values()}) > 1:
                    self.faults.append(f"bearer {owner} was started on {lease.tmgi}, beside a stranger")

    def _stopping(self, carrier, stop, flow):
        if flow in self._established:
            self._cut.append(self._sharers[number(flow.qos.guaranteed_bitrate)])
        stop(flow)

    def _stored(self, kind, body, deleted):
        if kind is POOL and deleted:  # By force and unseen, it takes the only record of its idle TMGIs with it.
            leases = promises.carrier_of(self._world, body).leases()
            self._on_record -= {leases.get(item["tmgi"]) for item in body.get("status", {}).get("tmgis", ())}
        if kind is not BEARER:
            return
        self._sharers[number_of(body)] = sharers(body)
        if shown_flow(body) and "userPlane" in body["status"]:
            key = promises.carrier_of(self._world, body).name, *shown_flow(body), body["status"]["userPlane"]["port"]
            owners = self._granted.get(key, {})
            if flow := owners.get(number_of(body)):
                self._established.add(flow)
                self._on_record.add(flow.lease)
            else:
                self.faults.append(f"bearer {number_of(body)} shows {key}, which was granted to {list(owners)}")

    def _listed(self, kind):
        """A replica that takes over lists the namespaces, and must assume that each missing flow was asked for."""
        if kind is NAMESPACE:
            missing = (body for body in promises.bearers(self._world) if not shown_flow(body))
            self._in_flight |= {sharers(body) for body in missing if promises.reason(body) != "OverlappingArea"}
