"""A carrier: the lab BM-SC, the way to it, and other legal habits that a BM-SC may have."""

from mbms_operator.lab import procedures
from mbms_operator.lab.bmsc_model import BmscModel, NullMediaPorts
from mbms_operator.lab.server import LabServer
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.mb2.results import BearerResult
from mbms_operator.support import clock
from tests.sim.network import Middle

ORIGIN = "gcsas.example.org"


class Procedures(procedures.GarProcessor):
    def carry_out(self, action, **options):
        reply = super().carry_out(action, **options)
        for watch in self._core.watchers if self._client.host == ORIGIN else ():
            watch(action, reply)
        return reply

    def _check(self, qos, area, lease, itself=None):
        """5.3.2 speaks only of an overlap with an active bearer."""
        habits = self._core.habits
        sees_none = "denies waiting flows" in habits and lease and not any(it.active for it in lease.flows.values())
        super()._check(qos, area, None if sees_none else lease, itself)

    def _find_flow(self, request):
        flow = super()._find_flow(request)
        if "denies waiting flows" in self._core.habits and not any(it.active for it in flow.lease.flows.values()):
            raise procedures._RefusalError(BearerResult.TMGI_NOT_IN_USE)
        return flow

    def _update(self, flow, request):
        if "refuses audits" in self._core.habits and not request.area and request.qos == flow.qos:
            raise procedures._RefusalError(BearerResult.SYSTEM_ERROR)
        return super()._update(flow, request)


def _make_lab(habits, settings):
    core = BmscModel(LabSettings.model_validate(settings), NullMediaPorts())
    core.habits, core.watchers = set(habits), []
    return LabServer(core)


class Carrier:
    """One realm. `core` and `lab` are its first BM-SC, and `labs` has a mate too, if one was added."""

    def __init__(self, name, faults, rng, relayed, habits=(), **lab):
        self.name = name
        self.lab = _make_lab(
            habits, {"heartbeat": 7.0, "pathFailure": 40.0, "front": "Relay" if relayed else None} | lab
        )
        self.core = self.lab.core
        self.labs = [self.lab]
        self.middle = Middle(self.lab, faults, rng)

    def add_mate(self, host, **settings):
        """A second BM-SC behind the same agent, with TMGIs, ports and state of its own."""
        own = {"host": host, "plmn": "001-02", "advertisedAddresses": ["127.0.0.2"]}
        mate = _make_lab(self.core.habits, self.core.settings.model_dump(by_alias=True) | own | settings)
        self.labs.append(mate)
        self.middle.attach(mate)
        return mate

    def lab_of(self, tmgi):
        return next(lab for lab in self.labs if tmgi in lab.core.leases)

    def leases(self):
        """Ours, as there may be other clients."""
        leases = (item for lab in self.labs for item in lab.core.leases.items())
        return {tmgi: lease for tmgi, lease in leases if lease.client.host == ORIGIN}

    def flows(self):
        return {(tmgi, flow.id): flow for tmgi, lease in self.leases().items() for flow in lease.flows.values()}

    def configure(self, labs=None, **changes):
        for core in (lab.core for lab in labs or self.labs):
            core.settings = LabSettings.model_validate(core.settings.model_dump(by_alias=True) | changes)

    def terminate(self, flow, *cause):
        lab = self.lab_of(flow.lease.tmgi)
        lab.core.terminate(flow, *cause)
        lab.flush()

    def expire(self, tmgi):
        lab = self.lab_of(tmgi)
        lab.core.expire(lab.core.leases[tmgi])
        lab.flush()

    def restart_silently(self):
        """As behind a relay, by a BM-SC that has forgotten whom to tell."""
        self.core.restart()
        self.lab.node.state_id = self.core.restart_counter

    def carry_out(self, host=ORIGIN, **action):
        """A request that comes from outside the pods: another client's, or a stray copy of ours."""
        client = self.core.client(host, "example.org", clock.now())
        return Procedures(self.core, client, clock.now(), clock.wall()).carry_out(
            GcsActionRequest(**action), allocates="allocate" in action
        )
