"""The lab BM-SC's side of a GAR: activation, modification and deactivation (TS 29.468 5.3)."""

from functools import partial

from mbms_operator.lab.bmsc_model import BmscModel
from mbms_operator.lab.state import GcsAsClient, LabFlow, TmgiLease
from mbms_operator.mb2.messages import (
    BearerEventNotification,
    BearerRequest,
    BearerResponse,
    GcsActionAnswer,
    GcsActionRequest,
)
from mbms_operator.mb2.results import BearerEvent, BearerResult
from mbms_operator.mb2.values import MAX_LIFETIME, Area, Feature, FlowResult, Qos, StartStopIndication

_APPLIED, _UNKNOWN_PROFILE, _INVALID_SDP = 1 << 0, 1 << 4, 1 << 5
_NO_FAULTS = BearerResult(0)


class _RefusalError(Exception):
    def __init__(self, result: BearerResult) -> None:
        self.result = result


class GarProcessor:
    """Carries out one GAR."""

    def __init__(self, core: BmscModel, client: GcsAsClient, now: float, wall: float) -> None:
        self._core = core
        self._settings = core.settings
        self._client = client
        self._features = core.settings.features() & client.features
        self._is_authorized = core.is_authorized(client)
        self._addresses = tuple(core.settings.advertised_addresses[: 2 if Feature.DUAL_STACK in self._features else 1])
        self._now = now
        self._wall = wall

    def carry_out(self, action: GcsActionRequest, *, allocates: bool) -> GcsActionAnswer:
        core, client = self._core, self._client
        allocation = core.allocate(client, action.allocate, action.renew, self._now) if allocates else None
        if action.release_all and self._is_authorized:
            core.drop_all(client)
        # What a release of all has left is named with the cause, or the answer would say that it is done.
        named = tuple(client.leases) if action.release_all else action.release
        released = tuple((tmgi, core.release(client, tmgi)) for tmgi in named)
        return GcsActionAnswer(allocation, released, tuple(map(self._respond, action.bearers)))

    def _respond(self, request: BearerRequest) -> BearerResponse:
        request = self._as_understood(request)
        try:
            if not self._is_authorized:
                raise _RefusalError(BearerResult.AUTHORIZATION_REJECTED)
            if request.indication == StartStopIndication.START:
                return self._start(request)
            if request.indication not in (StartStopIndication.STOP, StartStopIndication.UPDATE):
                raise _RefusalError(BearerResult.INVALID_COMBINATION)
            flow = self._find_flow(request)
            if request.indication == StartStopIndication.UPDATE:
                return self._update(flow, request)
            self._core.stop(flow)
            return BearerResponse(BearerResult.SUCCESS, flow.lease.tmgi, flow.id)
        except _RefusalError as refusal:
            return BearerResponse(refusal.result, request.tmgi, request.flow_id)

    def _as_understood(self, request: BearerRequest) -> BearerRequest:
        """The AVPs of a feature have their M bit clear, so without the feature they are passed over."""
        area = request.area
        if area and area.cells and Feature.CELL_LIST not in self._settings.features():
            request = request._replace(area=Area(area.service_areas) if area.service_areas else None)
        if request.local or request.fec or request.rohc:
            return request._replace(
                local=request.local if Feature.LOCALIZED_USER_PLANE in self._features else None,
                fec=request.fec if Feature.FEC in self._features else None,
                rohc=request.rohc if Feature.ROHC in self._features else None,
            )
        return request

    def _find_lease(self, request: BearerRequest) -> TmgiLease:
        lease = self._core.leases.get(request.tmgi or "")
        if not lease:
            raise _RefusalError(BearerResult.UNKNOWN_TMGI)
        if lease.client is not self._client:
            raise _RefusalError(BearerResult.AUTHORIZATION_REJECTED)
        return lease

    def _find_flow(self, request: BearerRequest) -> LabFlow:
        if request.tmgi is None or request.flow_id is None:
            raise _RefusalError(BearerResult.INVALID_COMBINATION)
        lease = self._find_lease(request)
        if request.flow_id not in lease.flows:
            raise _RefusalError(BearerResult.UNKNOWN_FLOW if lease.flows else BearerResult.TMGI_NOT_IN_USE)
        return lease.flows[request.flow_id]

    def _check(self, qos: Qos, area: Area, lease: TmgiLease | None, itself: LabFlow | None = None) -> None:
        settings = self._settings
        faults = _NO_FAULTS
        if (
            not 1 <= qos.qci <= 254
            or (settings.qcis is not None and qos.qci not in settings.qcis)
            or not settings.highest_priority <= qos.arp.priority <= 15
            or qos.max_bitrate < qos.guaranteed_bitrate
        ):
            faults |= BearerResult.QOS_REJECTED
        if settings.service_areas is not None and not set(area.service_areas).issubset(settings.service_areas):
            faults |= BearerResult.UNKNOWN_AREA
        if self._core.downstream and not self._core.downstream.service_areas_of(area):
            faults |= BearerResult.UNKNOWN_AREA
        if not set(area.service_areas).isdisjoint(settings.forbidden_service_areas):
            faults |= BearerResult.AREA_REJECTED
        others = lease.flows.values() if lease and not settings.accept_overlaps else ()
        if any(flow is not itself and flow.area.overlaps(area) for flow in others):
            faults |= BearerResult.OVERLAPPING_AREA
        if faults:
            raise _RefusalError(faults)

    def _start(self, request: BearerRequest) -> BearerResponse:
        core, settings = self._core, self._settings
        if not request.qos or not request.area:
            raise _RefusalError(BearerResult.INVALID_COMBINATION)
        lease = self._find_lease(request) if request.tmgi else None
        self._check(request.qos, request.area, lease)
        wait = max(0.0, (request.start_time or 0) - self._wall)
        if wait > MAX_LIFETIME:
            raise _RefusalError(BearerResult.START_TIME)
        lease = lease or self._allocate_one()
        secured = settings.security == "Always" or (settings.security == "OnRequest" and request.security)
        try:
            flow = LabFlow(lease, self._flow_id(lease, request), request.qos, request.area, request, secured, self._now)
            self._launch(flow, wait + (settings.activation_delay if settings.release == 18 else 0))
        except _RefusalError:
            if not request.tmgi:
                core.release(self._client, lease.tmgi)
            raise
        if settings.start_lifetime:
            core.shorten(lease, self._now + settings.start_lifetime)
        local = request.local if request.local and request.local.address and request.local.port else None
        return BearerResponse(
            self._success(flow),
            lease.tmgi,
            flow.id,
            lifetime=max(1, int(lease.expires_at - self._now + 1e-6)),
            addresses=(local.address,) if local and local.address else self._addresses,
            port=local.port if local else flow.port,
            security=secured,
            radio_frequencies=tuple(settings.radio_frequencies),
            flow_results=_flow_results(request),
        )

    def _allocate_one(self) -> TmgiLease:
        tmgis = self._core.allocate(self._client, 1, (), self._now).tmgis
        if not tmgis:
            raise _RefusalError(BearerResult.RESOURCES_EXCEEDED)
        return self._core.leases[tmgis[0]]

    def _flow_id(self, lease: TmgiLease, request: BearerRequest) -> int:
        # The older wording of 5.3.2 let an application server choose it, along with its TMGI.
        if request.flow_id is not None:
            if request.flow_id in lease.flows or not request.tmgi:
                raise _RefusalError(BearerResult.INVALID_COMBINATION)
            return request.flow_id
        after = 0 if self._settings.reuse_identifiers else lease.last_flow_id
        for step in range(0xFFFF):
            if (flow_id := (after + step) % 0xFFFF + 1) not in lease.flows:
                lease.last_flow_id = flow_id
                return flow_id
        raise _RefusalError(BearerResult.RESOURCES_EXCEEDED)

    def _launch(self, flow: LabFlow, delay: float) -> None:
        core = self._core
        try:
            core.open_media(flow)
        except OSError:
            raise _RefusalError(BearerResult.RESOURCES_EXCEEDED) from None
        if delay:
            core.at(self._now + delay, partial(_activate_later, core, flow))
        elif not _activate(core, flow, flow.qos, flow.area):
            core.close_media(flow)
            raise _RefusalError(BearerResult.RESOURCES_EXCEEDED)
        flow.lease.flows[flow.id] = flow

    def _update(self, flow: LabFlow, request: BearerRequest) -> BearerResponse:
        qos, area = request.qos or flow.qos, request.area or flow.area
        if not (request.qos or request.area or request.fec or request.rohc):
            raise _RefusalError(BearerResult.INVALID_COMBINATION)
        if qos._replace(arp=flow.qos.arp) != flow.qos:  # 5.3.4: only the ARP may change.
            raise _RefusalError(BearerResult.QOS_REJECTED)
        is_same = (qos, area) == (flow.qos, flow.area)
        if is_same and self._settings.refuse_audits and not (request.area or request.fec or request.rohc):
            raise _RefusalError(BearerResult.INVALID_COMBINATION)
        if not is_same:
            self._check(qos, area, flow.lease, flow)
            if flow.active and not _activate(self._core, flow, qos, area):
                raise _RefusalError(BearerResult.RESOURCES_EXCEEDED)
            flow.qos, flow.area = qos, area
        earlier = flow.request
        flow.request = earlier._replace(fec=request.fec or earlier.fec, rohc=request.rohc or earlier.rohc)
        return BearerResponse(self._success(flow), flow.lease.tmgi, flow.id, flow_results=_flow_results(request))

    def _success(self, flow: LabFlow) -> BearerResult:
        if flow.active or self._settings.release != 18:
            return BearerResult.SUCCESS
        return BearerResult.SUCCESS | BearerResult.ACTIVATION_ONGOING


def _activate(core: BmscModel, flow: LabFlow, qos: Qos, area: Area) -> bool:
    if core.downstream:  # The radio network decides, after we have answered (TS 23.468 5.1.2.3.2).
        flow.qos, flow.area, flow.active = qos, area, True
        core.downstream.carry(flow)
        return True
    victims = core.radio.admit(flow, qos, area, core.settings.area_capacity)
    if victims is None:
        return False
    for victim in victims:
        core.terminate(victim)
    core.radio.remove(flow)
    flow.qos, flow.area, flow.active = qos, area, True
    core.radio.add(flow)
    return True


def _activate_later(core: BmscModel, flow: LabFlow, now: float) -> None:
    if flow.lease.flows.get(flow.id) is not flow:
        return
    if not _activate(core, flow, flow.qos, flow.area):
        core.terminate(flow, event=BearerEvent.ACTIVATION_FAILED)
    elif core.settings.release == 18:
        flow.lease.client.notices.append(BearerEventNotification(flow.lease.tmgi, flow.id, BearerEvent.ACTIVATED))


def _flow_results(request: BearerRequest) -> tuple[FlowResult, ...]:
    """The lab judges these requests, and applies neither to the packets."""
    if not (request.rohc or request.fec):
        return ()
    results = [
        FlowResult(flow.descriptions, _APPLIED if flow.profile in (1, 2) else _UNKNOWN_PROFILE, None)
        for flow in (request.rohc.flows if request.rohc else ())
    ]
    if request.fec:
        results.append(FlowResult((), None, _APPLIED if request.fec.startswith(b"v=0") else _INVALID_SDP))
    return tuple(results)
