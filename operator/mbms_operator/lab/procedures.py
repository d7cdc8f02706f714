"""This module carries out a GCS-Action-Request (GAR) in the lab BM-SC.

It holds the rules for the activation, modification and deactivation of bearers (TS 29.468 5.3), and leaves those for
TMGIs to `BmscModel`. `LabServer` makes one `GarProcessor` for each GAR. Like the model, this code does no I/O.
"""

from functools import partial

from mbms_operator.lab.bmsc_model import BmscModel
from mbms_operator.lab.downstream import DownstreamNetwork
from mbms_operator.lab.settings import LabSettings
from mbms_operator.lab.state import GcsAsClient, LabFlow, TmgiLease
from mbms_operator.mb2.messages import (
    BearerRequest,
    BearerResponse,
    GcsActionAnswer,
    GcsActionRequest,
)
from mbms_operator.mb2.results import BearerEvent, BearerResult
from mbms_operator.mb2.values import MAX_LIFETIME, Area, Feature, FlowResult, Qos, StartStopIndication

_NO_FAULTS = BearerResult(0)
_MAX_QCI = 254
_LOWEST_PRIORITY = 15
_MAX_FLOW_ID = 0xFFFF
_ROUNDING_MARGIN = 1e-6
"""These seconds are added before a lifetime is rounded down, so that a float's error cannot cost a whole second."""

# These are bits of the results for FEC and RoHC, which `mb2.results` lists in full.
_APPLIED = 1 << 0
_UNKNOWN_ROHC_PROFILE = 1 << 4
_INVALID_FEC_SDP = 1 << 5
_KNOWN_ROHC_PROFILES = (1, 2)


class _RefusalError(Exception):
    """The BM-SC refuses one bearer request with this result. The other requests in the GAR are not affected."""

    def __init__(self, result: BearerResult) -> None:
        self.result = result


class GarProcessor:
    """A processor carries out one GAR for one client, at one instant.

    `now` is the monotonic time. `wall` is Unix time, with which a START's start time is compared.
    """

    def __init__(self, core: BmscModel, client: GcsAsClient, now: float, wall: float) -> None:
        self._core = core
        self._settings = core.settings
        self._client = client
        self._features = core.settings.features() & client.features
        self._is_authorized = core.is_authorized(client)
        address_count = 2 if Feature.DUAL_STACK in self._features else 1
        self._addresses = tuple(core.settings.advertised_addresses[:address_count])
        self._now = now
        self._wall = wall

    def carry_out(self, action: GcsActionRequest, *, allocates: bool) -> GcsActionAnswer:
        """Apply the GAR's allocation, its releases and its bearer requests, in that order, and return the answer.

        `allocates` says whether the GAR had a TMGI-Allocation-Request. An empty one does not show in `action`.
        """
        model = self._core
        client = self._client
        allocation = model.allocate(client, action.allocate, action.renew, self._now) if allocates else None
        if action.release_all and self._is_authorized:
            model.drop_all(client)
        # If a release of all has left TMGIs, each is listed with the cause. Otherwise the answer would mean success.
        to_release = tuple(client.leases) if action.release_all else action.release
        released = tuple((tmgi, model.release(client, tmgi)) for tmgi in to_release)
        responses = tuple(map(self._respond, action.bearers))
        return GcsActionAnswer(allocation, released, responses)

    def _respond(self, request: BearerRequest) -> BearerResponse:
        """Carry out one START, UPDATE or STOP, and return its response, which may be a refusal."""
        request = self._without_unsupported_avps(request)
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

    def _without_unsupported_avps(self, request: BearerRequest) -> BearerRequest:
        """Remove the AVPs of unsupported features. Their M bit is clear, so a BM-SC without them ignores them."""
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
        """Return the lease of the request's TMGI. Refuse the request if the TMGI is unknown or another client's."""
        lease = self._core.leases.get(request.tmgi or "")
        if not lease:
            raise _RefusalError(BearerResult.UNKNOWN_TMGI)
        if lease.client is not self._client:
            raise _RefusalError(BearerResult.AUTHORIZATION_REJECTED)
        return lease

    def _find_flow(self, request: BearerRequest) -> LabFlow:
        """Return the flow that an UPDATE or a STOP names, or refuse the request."""
        if request.tmgi is None or request.flow_id is None:
            raise _RefusalError(BearerResult.INVALID_COMBINATION)
        lease = self._find_lease(request)
        if request.flow_id not in lease.flows:
            raise _RefusalError(BearerResult.UNKNOWN_FLOW if lease.flows else BearerResult.TMGI_NOT_IN_USE)
        return lease.flows[request.flow_id]

    def _check(self, qos: Qos, area: Area, lease: TmgiLease | None, itself: LabFlow | None = None) -> None:
        """Refuse a QoS or an area that is not allowed, with a result bit for each fault.

        The area may not overlap that of another flow on `lease` (5.3.2). `itself` is the flow that an UPDATE changes.
        """
        settings = self._settings
        downstream = self._core.downstream
        faults = _NO_FAULTS
        if not _allows_qos(settings, qos):
            faults |= BearerResult.QOS_REJECTED
        if settings.service_areas is not None and not set(area.service_areas).issubset(settings.service_areas):
            faults |= BearerResult.UNKNOWN_AREA
        if downstream and not downstream.service_areas_of(area):
            faults |= BearerResult.UNKNOWN_AREA
        if not set(area.service_areas).isdisjoint(settings.forbidden_service_areas):
            faults |= BearerResult.AREA_REJECTED
        if lease and not settings.accept_overlaps and _overlaps_sibling(area, lease, itself, downstream):
            faults |= BearerResult.OVERLAPPING_AREA
        if faults:
            raise _RefusalError(faults)

    def _start(self, request: BearerRequest) -> BearerResponse:
        """Create a flow (5.3.2). A START that names no TMGI gets a new one."""
        settings = self._settings
        if not request.qos or not request.area:
            raise _RefusalError(BearerResult.INVALID_COMBINATION)
        lease = self._find_lease(request) if request.tmgi else None
        self._check(request.qos, request.area, lease)
        delay = self._activation_delay(request)
        lease = lease or self._allocate_one()
        secured = settings.security == "Always" or (settings.security == "OnRequest" and request.security)
        try:
            flow_id = self._choose_flow_id(lease, request)
            flow = LabFlow(lease, flow_id, request.qos, request.area, request, secured, self._now)
            self._add_flow(flow, delay)
        except _RefusalError:
            if not request.tmgi:  # The client never learns of the TMGI that was allocated for this START.
                self._core.release(self._client, lease.tmgi)
            raise
        if settings.start_lifetime:
            self._core.shorten(lease, self._now + settings.start_lifetime)
        return self._start_response(flow)

    def _activation_delay(self, request: BearerRequest) -> float:
        """Return the seconds until a new flow becomes active. Refuse a start time beyond the longest TMGI lifetime."""
        until_start_time = max(0.0, (request.start_time or 0) - self._wall)
        if until_start_time > MAX_LIFETIME:
            raise _RefusalError(BearerResult.START_TIME)
        if self._settings.release == 18:
            return until_start_time + self._settings.activation_delay
        return until_start_time

    def _start_response(self, flow: LabFlow) -> BearerResponse:
        addresses = self._addresses
        port = flow.port
        local = flow.request.local
        if local and local.address and local.port:  # The client's local MB2-U endpoint is echoed in place of ours.
            addresses = (local.address,)
            port = local.port
        return BearerResponse(
            self._success_result(flow),
            flow.lease.tmgi,
            flow.id,
            lifetime=max(1, int(flow.lease.expires_at - self._now + _ROUNDING_MARGIN)),
            addresses=addresses,
            port=port,
            security=flow.secured,
            radio_frequencies=tuple(self._settings.radio_frequencies),
            flow_results=_flow_results(flow.request),
        )

    def _allocate_one(self) -> TmgiLease:
        tmgis = self._core.allocate(self._client, 1, (), self._now).tmgis
        if not tmgis:
            raise _RefusalError(BearerResult.RESOURCES_EXCEEDED)
        return self._core.leases[tmgis[0]]

    def _choose_flow_id(self, lease: TmgiLease, request: BearerRequest) -> int:
        """Return the flow identifier that the START asks for, or else the next free one on the TMGI."""
        # The older wording of 5.3.2 let an application server choose the identifier, if it also named the TMGI.
        if request.flow_id is not None:
            if request.flow_id in lease.flows or not request.tmgi:
                raise _RefusalError(BearerResult.INVALID_COMBINATION)
            return request.flow_id
        previous = 0 if self._settings.reuse_identifiers else lease.last_flow_id
        for offset in range(_MAX_FLOW_ID):
            flow_id = (previous + offset) % _MAX_FLOW_ID + 1
            if flow_id not in lease.flows:
                lease.last_flow_id = flow_id
                return flow_id
        raise _RefusalError(BearerResult.RESOURCES_EXCEEDED)

    def _add_flow(self, flow: LabFlow, delay: float) -> None:
        """Open the flow's port, activate the flow now or after `delay` seconds, and record it on its TMGI."""
        model = self._core
        try:
            model.open_media(flow)
        except OSError:
            raise _RefusalError(BearerResult.RESOURCES_EXCEEDED) from None
        if delay:
            model.at(self._now + delay, partial(_activate_later, model, flow))
        elif not _try_activate(model, flow, flow.qos, flow.area):
            model.close_media(flow)
            raise _RefusalError(BearerResult.RESOURCES_EXCEEDED)
        flow.lease.flows[flow.id] = flow

    def _update(self, flow: LabFlow, request: BearerRequest) -> BearerResponse:
        """Change a flow's ARP, area, FEC or RoHC (5.3.4)."""
        names_more_than_qos = bool(request.area or request.fec or request.rohc)
        if not request.qos and not names_more_than_qos:
            raise _RefusalError(BearerResult.INVALID_COMBINATION)
        qos = request.qos or flow.qos
        area = request.area or flow.area
        if qos._replace(arp=flow.qos.arp) != flow.qos:  # Of the QoS, only the ARP may change.
            raise _RefusalError(BearerResult.QOS_REJECTED)
        if (qos, area) != (flow.qos, flow.area):
            self._change_qos_and_area(flow, qos, area)
        elif self._settings.refuse_audits and not names_more_than_qos:  # An audit sends only the unchanged QoS.
            raise _RefusalError(BearerResult.INVALID_COMBINATION)
        flow.request = _merge_fec_and_rohc(flow.request, request)
        return BearerResponse(self._success_result(flow), flow.lease.tmgi, flow.id, flow_results=_flow_results(request))

    def _change_qos_and_area(self, flow: LabFlow, qos: Qos, area: Area) -> None:
        """Give the flow the new values, or refuse them and leave the flow as it was."""
        self._check(qos, area, flow.lease, flow)
        if flow.active and not _try_activate(self._core, flow, qos, area):
            raise _RefusalError(BearerResult.RESOURCES_EXCEEDED)
        flow.qos = qos
        flow.area = area

    def _success_result(self, flow: LabFlow) -> BearerResult:
        """Return the result of a successful request. Release 18 also says if the flow is not active yet."""
        if (flow.active and not flow.awaits_gateway) or self._settings.release != 18:
            return BearerResult.SUCCESS
        return BearerResult.SUCCESS | BearerResult.ACTIVATION_ONGOING


def _allows_qos(settings: LabSettings, qos: Qos) -> bool:
    return (
        1 <= qos.qci <= _MAX_QCI
        and (settings.qcis is None or qos.qci in settings.qcis)
        and settings.highest_priority <= qos.arp.priority <= _LOWEST_PRIORITY
        and qos.max_bitrate >= qos.guaranteed_bitrate
    )


def _overlaps_sibling(area: Area, lease: TmgiLease, itself: LabFlow | None, network: DownstreamNetwork | None) -> bool:
    """Return whether the area meets another flow's. Only a core network knows in which service area a cell lies."""
    siblings = [flow.area for flow in lease.flows.values() if flow is not itself]
    if any(sibling.overlaps(area) for sibling in siblings):
        return True
    return network is not None and any(
        _contains_a_cell(sibling, area, network) or _contains_a_cell(area, sibling, network) for sibling in siblings
    )


def _contains_a_cell(outer: Area, inner: Area, network: DownstreamNetwork) -> bool:
    """Return whether `outer` is whole service areas, in one of which a cell of `inner` lies (TS 23.468 5.1.2.3.2)."""
    if outer.cells:
        return False
    codes = set(outer.service_areas)
    return any(not codes.isdisjoint(network.service_areas_of(Area((), (cell,)))) for cell in inner.cells)


def _merge_fec_and_rohc(start: BearerRequest, update: BearerRequest) -> BearerRequest:
    return start._replace(fec=update.fec or start.fec, rohc=update.rohc or start.rohc)


def _try_activate(model: BmscModel, flow: LabFlow, qos: Qos, area: Area) -> bool:
    """Put the flow on air with this QoS and area, pre-empting others if it may. Return False if it does not fit."""
    if model.downstream:  # The radio network decides about capacity, after we have answered (TS 23.468 5.1.2.3.2).
        flow.qos = qos
        flow.area = area
        flow.active = True
        model.downstream.carry(flow)
        return True
    victims = model.radio.admit(flow, qos, area, model.settings.area_capacity)
    if victims is None:
        return False
    for victim in victims:
        model.terminate(victim)
    model.radio.remove(flow)  # This must come first, because it finds the flow by its old area.
    flow.qos = qos
    flow.area = area
    flow.active = True
    model.radio.add(flow)
    return True


def _activate_later(model: BmscModel, flow: LabFlow, now: float) -> None:
    """Activate a flow whose delay is over, and queue a notification of the outcome."""
    has_ended = flow.lease.flows.get(flow.id) is not flow
    if has_ended:
        return
    if not _try_activate(model, flow, flow.qos, flow.area):
        model.terminate(flow, event=BearerEvent.ACTIVATION_FAILED)
    elif model.settings.release == 18 and model.downstream:
        flow.awaits_gateway = True
    elif model.settings.release == 18:
        model.announce_activation(flow)


def _flow_results(request: BearerRequest) -> tuple[FlowResult, ...]:
    """Return the results for the request's RoHC and FEC. The lab checks both, but applies neither to the packets."""
    if not (request.rohc or request.fec):
        return ()
    results = []
    if request.rohc:
        for rohc_flow in request.rohc.flows:
            result = _APPLIED if rohc_flow.profile in _KNOWN_ROHC_PROFILES else _UNKNOWN_ROHC_PROFILE
            results.append(FlowResult(rohc_flow.descriptions, rohc=result, fec=None))
    if request.fec:
        looks_like_sdp = request.fec.startswith(b"v=0")
        results.append(FlowResult((), rohc=None, fec=_APPLIED if looks_like_sdp else _INVALID_FEC_SDP))
    return tuple(results)
