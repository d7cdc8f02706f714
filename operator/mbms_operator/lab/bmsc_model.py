"""The lab BM-SC's TMGIs and clients (TS 29.468 5.2, 5.6), without I/O. Time is an argument."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Protocol

from mbms_operator.lab.downstream import DownstreamNetwork
from mbms_operator.lab.radio_capacity import RadioCapacity
from mbms_operator.lab.settings import LabSettings
from mbms_operator.lab.state import GcsAsClient, LabFlow, TmgiLease
from mbms_operator.mb2.messages import BearerEventNotification, TmgiAllocationResponse
from mbms_operator.mb2.results import AllocationResult, BearerEvent, DeallocationResult, Diagnostic
from mbms_operator.mb2.values import Tmgi, make_tmgi

_SERVICE_IDS = 2**24 - 1


class MediaPorts(Protocol):
    def open(self, flow: LabFlow) -> int:
        """Returns the flow's MB2-U port. That is `flow.port`, if set and free. Raises OSError if there is none."""

    def close(self, flow: LabFlow) -> None: ...


class NullMediaPorts:
    """Names ports without listening on them."""

    def __init__(self) -> None:
        self._ports = itertools.cycle(range(20_000, 60_000))

    def open(self, flow: LabFlow) -> int:
        return flow.port or next(self._ports)

    def close(self, flow: LabFlow) -> None:
        pass


class BmscModel:
    def __init__(self, settings: LabSettings, media: MediaPorts, restart_counter: int = 1) -> None:
        self.settings = settings
        self.media = media
        self.restart_counter = restart_counter
        self.clients: dict[str, GcsAsClient] = {}
        self.leases: dict[Tmgi, TmgiLease] = {}
        self.radio = RadioCapacity()
        self.downstream: DownstreamNetwork | None = None
        self._last_service_id = 0
        self._freed: list[int] = []
        self._freed_ports: list[int] = []
        self._alarms: list[tuple[float, int, Callable[[float], None]]] = []
        self._order = itertools.count()

    @property
    def deadline(self) -> float:
        return self._alarms[0][0] if self._alarms else math.inf

    def flows(self) -> list[LabFlow]:
        return [flow for lease in self.leases.values() for flow in lease.flows.values()]

    def at(self, when: float, action: Callable[[float], None]) -> None:
        heapq.heappush(self._alarms, (when, next(self._order), action))

    def advance(self, now: float) -> None:
        while self.deadline <= now:
            heapq.heappop(self._alarms)[2](now)

    def restart(self) -> None:
        if self.downstream:
            self.downstream.bmsc_restarted()
        for client in self.clients.values():
            self.drop_all(client)
        self.clients, self._alarms = {}, []
        self.restart_counter += 1

    def client(self, host: str, realm: str, now: float) -> GcsAsClient:
        client = self.clients.get(host.lower()) or self.clients.setdefault(host.lower(), GcsAsClient(host, realm, now))
        client.last_heard = now
        return client

    def note_counters(self, client: GcsAsClient, counter: int | None, state_id: int | None) -> None:
        """5.6.6: all that a restarted application server held is dropped."""
        known, seen = (client.state_id, state_id) if counter is None else (client.restart_counter, counter)
        if known and seen and seen > known:
            self.drop_all(client)
        client.restart_counter = max(client.restart_counter or 0, counter or 0) or None
        client.state_id = max(client.state_id or 0, state_id or 0) or None

    def is_authorized(self, client: GcsAsClient) -> bool:
        allowed = self.settings.allowed_hosts
        return allowed is None or client.host.lower() in map(str.lower, allowed)

    def allocate(self, client: GcsAsClient, count: int, renew: tuple[Tmgi, ...], now: float) -> TmgiAllocationResponse:
        if not self.is_authorized(client):
            return TmgiAllocationResponse(result=AllocationResult.AUTHORIZATION_REJECTED)
        result, granted = AllocationResult(0), []
        for tmgi in renew:
            if tmgi in client.leases:
                granted.append(client.leases[tmgi])
            elif tmgi in self.leases:
                result |= AllocationResult.AUTHORIZATION_REJECTED
            else:
                result |= AllocationResult.UNKNOWN_TMGI
        room = max(0, self.settings.tmgi_quota - len(client.leases))
        if count > room:
            result |= AllocationResult.TOO_MANY_TMGIS
        granted += [self._new_lease(client) for _ in range(min(count, room))]
        if not granted:
            return TmgiAllocationResponse(result=result or AllocationResult.SUCCESS)
        expires_at = now + self.settings.tmgi_lifetime
        for lease in granted:
            lease.expires_at = expires_at
        tmgis = tuple(lease.tmgi for lease in granted)
        self.at(expires_at, lambda now: self._expire_due(tmgis, now))
        return TmgiAllocationResponse(
            tmgis, self.settings.tmgi_lifetime, result | AllocationResult.SUCCESS if result else None
        )

    def release(self, client: GcsAsClient, tmgi: Tmgi) -> int | None:
        if tmgi not in self.leases:
            return DeallocationResult.UNKNOWN_TMGI
        if tmgi not in client.leases or not self.is_authorized(client):
            return DeallocationResult.AUTHORIZATION_REJECTED
        self._drop(self.leases[tmgi])
        return None

    def drop_all(self, client: GcsAsClient) -> None:
        for lease in list(client.leases.values()):
            self._drop(lease)

    def expire(self, lease: TmgiLease) -> None:
        lease.client.expired.append(lease.tmgi)
        for flow in list(lease.flows.values()):
            self.terminate(flow, Diagnostic.TMGI_EXPIRED)
        self._drop(lease)

    def terminate(self, flow: LabFlow, diagnostic: int | None = None, event: int = BearerEvent.TERMINATED) -> None:
        later_release = self.settings.release == 18
        event, diagnostic = (event, diagnostic) if later_release else (BearerEvent.TERMINATED, None)
        flow.lease.client.notices.append(BearerEventNotification(flow.lease.tmgi, flow.id, event, diagnostic))
        self.stop(flow)

    def stop(self, flow: LabFlow) -> None:
        del flow.lease.flows[flow.id]
        self.radio.remove(flow)
        if self.downstream:
            self.downstream.drop(flow)
        self.close_media(flow)

    def open_media(self, flow: LabFlow) -> None:
        if self.settings.reuse_ports and self._freed_ports:
            flow.port = heapq.heappop(self._freed_ports)
        flow.port = self.media.open(flow)

    def close_media(self, flow: LabFlow) -> None:
        self.media.close(flow)
        if self.settings.reuse_ports:
            heapq.heappush(self._freed_ports, flow.port)

    def shorten(self, lease: TmgiLease, expires_at: float) -> None:
        if expires_at < lease.expires_at:
            lease.expires_at = expires_at
            self.at(expires_at, lambda now: self._expire_due((lease.tmgi,), now))

    def _expire_due(self, tmgis: tuple[Tmgi, ...], now: float) -> None:
        for tmgi in tmgis:
            if (lease := self.leases.get(tmgi)) and lease.expires_at <= now:
                self.expire(lease)

    def _new_lease(self, client: GcsAsClient) -> TmgiLease:
        while True:
            if self._freed:
                service_id = heapq.heappop(self._freed)
            else:
                service_id = self._last_service_id = self._last_service_id % _SERVICE_IDS + 1
            if (tmgi := make_tmgi(service_id, self.settings.plmn)) not in self.leases:
                lease = self.leases[tmgi] = client.leases[tmgi] = TmgiLease(tmgi, client, math.inf)
                return lease

    def _drop(self, lease: TmgiLease) -> None:
        for flow in list(lease.flows.values()):
            self.stop(flow)
        del self.leases[lease.tmgi], lease.client.leases[lease.tmgi]
        if self.settings.reuse_identifiers:
            heapq.heappush(self._freed, int(lease.tmgi[:6], 16))
