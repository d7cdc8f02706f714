"""When a bearer's Service and ConfigMap are written. Their failure never holds up its status."""

from dataclasses import dataclass
from functools import partial
from ipaddress import ip_address

from pydantic_core import to_json

from mbms_operator.mb2.results import Problem
from mbms_operator.reconcile import problems
from mbms_operator.reconcile.bearer.agenda import Agenda
from mbms_operator.reconcile.bearer.records import Bearer, Record
from mbms_operator.reconcile.ports import ApiError, Cluster
from mbms_operator.reconcile.store.bearer_status import Service, write_bearer
from mbms_operator.reconcile.terms import Terms
from mbms_operator.support import clock
from mbms_operator.support.backoff import backoff
from mbms_operator.support.deadlines import Deadlines

_PUBLISHED_FIELDS = ("tmgi", "flowId", "userPlane", "radioFrequencies", "applied", "previousTmgi")


@dataclass(slots=True)
class _Exposure:
    service: Service
    shows: object = None
    """What they were last brought in line with."""
    failures: int = 0


class Exposures:
    def __init__(self, terms: Terms, cluster: Cluster, agenda: Agenda, deadlines: Deadlines) -> None:
        self._terms = terms
        self._cluster = cluster
        self._agenda = agenda
        self._deadlines = deadlines
        self._all: dict[Record, _Exposure] = {}

    def service_of(self, bearer: Bearer) -> Service | None:
        return self._all[bearer].service if bearer in self._all else None

    def set_name(self, record: Record, name: str | None) -> None:
        self._all.pop(record, None)
        self._all |= {record: _Exposure(Service(name))} if name else {}

    def check_again(self, bearer: Bearer) -> None:
        if bearer in self._all:
            self._all[bearer].shows = None
            self._agenda.add(bearer)

    async def keep(self, bearer: Bearer) -> None:
        exposure = self._all.get(bearer)
        if not bearer.intent and not bearer.resource.deleting:
            return  # What it asks for cannot be read, so what it has stays.
        spec = bearer.intent.service if bearer.intent and not bearer.finished else None
        name = spec and (spec.name or bearer.key.name)
        try:
            if exposure and exposure.service.name != name:
                await self._cluster.withdraw(bearer.resource, exposure.service.name)
                self.set_name(bearer, None)
            if not spec or not name or bearer.resource.deleting or bearer.gone:
                return
            exposure = self._all.setdefault(bearer, _Exposure(Service(name)))
            status = write_bearer(bearer, self._terms, None, {}, clock.wall())
            if barred := self._barred_address(bearer):
                status.pop("userPlane", None)
            streams = bearer.intent and bearer.intent.streams
            if (shows := (spec, barred, _digest([streams, *map(status.get, _PUBLISHED_FIELDS)]))) == exposure.shows:
                return
            exposure.shows = shows
            problem = await self._cluster.expose(bearer.resource, name, spec, status) or barred
        except ApiError as error:
            problem = Problem("ServiceFailed", f"The API server did not take it: {error}")
        assert exposure
        exposure.service = exposure.service._replace(problem=problem)
        if problem and not problem.final:
            exposure.failures += 1
            retry_at = clock.now() + backoff(exposure.failures, 1.0, 30.0)
            self._deadlines.set((bearer, "exposure"), retry_at, partial(self.check_again, bearer))

    def _barred_address(self, bearer: Bearer) -> Problem | None:
        """A tenant must not have us write an address of its choosing into an EndpointSlice (CVE-2021-25740)."""
        if not (flow := bearer.flow):
            return None
        params = flow.params or (bearer.intent and bearer.intent.params)
        offered = params.local.address if params and params.local else None
        if not offered or self._terms.spec.user_plane.allows_local(offered):
            return None
        is_taken_up = ip_address(offered) in map(ip_address, flow.addresses)
        return problems.local_address_barred(offered) if is_taken_up else None


def _digest(value: object) -> int:
    """A copy of 4,096 cells would take a megabyte."""
    return hash(to_json(value))
