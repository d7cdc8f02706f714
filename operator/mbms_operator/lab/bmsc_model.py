"""This module holds the lab BM-SC's state: its clients, TMGIs and flows (TS 29.468 5.2, 5.6).

`GarProcessor` applies requests to the model, and the control API causes events in it. The model does no I/O and takes
the time as an argument, so tests can drive it without sockets or waiting. `LabServer` calls `advance` at `deadline`,
and sends the notifications that the model has queued on each client.
"""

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

_MAX_SERVICE_ID = 2**24 - 1
_SERVICE_ID_DIGITS = 6
"""A TMGI begins with its MBMS Service ID, in this many hex digits."""


class MediaPorts(Protocol):
    """The model opens and closes each flow's MB2-U port through this interface."""

    def open(self, flow: LabFlow) -> int:
        """Open a port and return its number, which is `flow.port` if that is set and free. Raises OSError."""

    def close(self, flow: LabFlow) -> None: ...


class NullMediaPorts:
    """This implementation gives out port numbers without listening on them, for a lab that receives no media."""

    def __init__(self) -> None:
        self._ports = itertools.cycle(range(20_000, 60_000))

    def open(self, flow: LabFlow) -> int:
        return flow.port or next(self._ports)

    def close(self, flow: LabFlow) -> None:
        pass


class BmscModel:
    """The model allocates, renews, expires and releases TMGIs, and ends the flows on them.

    `clients` is keyed by Origin-Host in lower case. `downstream` is the core network, if the lab runs one. The control
    API replaces `settings` while the lab runs, so read it afresh each time.
    """

    def __init__(self, settings: LabSettings, media: MediaPorts, restart_counter: int = 1) -> None:
        self.settings = settings
        self.media = media
        self.restart_counter = restart_counter
        self.clients: dict[str, GcsAsClient] = {}
        self.leases: dict[Tmgi, TmgiLease] = {}
        self.radio = RadioCapacity()
        self.downstream: DownstreamNetwork | None = None
        self._last_service_id = 0
        # These two heaps give out the lowest number first. They are filled only if the settings ask for reuse.
        self._freed_service_ids: list[int] = []
        self._freed_ports: list[int] = []
        # This heap holds (time, sequence number, action). The number keeps timers of the same time in order.
        self._timers: list[tuple[float, int, Callable[[float], None]]] = []
        self._timer_sequence = itertools.count()

    @property
    def deadline(self) -> float:
        """Return when `advance` must next be called, or infinity if no timer is set."""
        return self._timers[0][0] if self._timers else math.inf

    def flows(self) -> list[LabFlow]:
        return [flow for lease in self.leases.values() for flow in lease.flows.values()]

    def at(self, when: float, action: Callable[[float], None]) -> None:
        """Schedule `action`, which gets the current time. It cannot be cancelled, so it must check that it applies."""
        heapq.heappush(self._timers, (when, next(self._timer_sequence), action))

    def advance(self, now: float) -> None:
        """Run every timer that is due."""
        while self.deadline <= now:
            _, _, action = heapq.heappop(self._timers)
            action(now)

    def restart(self) -> None:
        """Lose all clients, TMGIs and flows without a notification, and raise the Restart-Counter."""
        if self.downstream:
            self.downstream.bmsc_restarted()
        for client in self.clients.values():
            self.drop_all(client)
        self.clients = {}
        self._timers = []
        self.restart_counter += 1

    def client(self, host: str, realm: str, now: float) -> GcsAsClient:
        """Record that `host` was heard from, and return its client record, which is created if the host is new."""
        key = host.lower()
        if key not in self.clients:
            self.clients[key] = GcsAsClient(host, realm, now)
        client = self.clients[key]
        client.last_heard = now
        return client

    def note_counters(self, client: GcsAsClient, counter: int | None, state_id: int | None) -> None:
        """Record a client's Restart-Counter and Origin-State-Id, and drop all it holds if it has restarted (5.6.6).

        The Origin-State-Id decides only if the message has no Restart-Counter. A value of 0 counts as unknown.
        """
        if counter is None:
            has_restarted = _has_risen(client.state_id, state_id)
        else:
            has_restarted = _has_risen(client.restart_counter, counter)
        if has_restarted:
            self.drop_all(client)
        client.restart_counter = max(client.restart_counter or 0, counter or 0) or None
        client.state_id = max(client.state_id or 0, state_id or 0) or None

    def is_authorized(self, client: GcsAsClient) -> bool:
        allowed = self.settings.allowed_hosts
        return allowed is None or client.host.lower() in map(str.lower, allowed)

    def allocate(self, client: GcsAsClient, count: int, renew: tuple[Tmgi, ...], now: float) -> TmgiAllocationResponse:
        """Renew the TMGIs in `renew` and allocate `count` new ones, as far as the client's quota allows (5.2.1).

        The response lists both kinds together. It has no result after a full success. After a partial success, the
        result has the success bit beside the bits of the faults.
        """
        if not self.is_authorized(client):
            return TmgiAllocationResponse(result=AllocationResult.AUTHORIZATION_REJECTED)
        granted, faults = self._find_renewable(client, renew)
        quota_left = max(0, self.settings.tmgi_quota - len(client.leases))
        if count > quota_left:
            faults |= AllocationResult.TOO_MANY_TMGIS
        granted += [self._new_lease(client) for _ in range(min(count, quota_left))]
        if not granted:
            return TmgiAllocationResponse(result=faults or AllocationResult.SUCCESS)
        expires_at = now + self.settings.tmgi_lifetime
        for lease in granted:
            lease.expires_at = expires_at
        tmgis = tuple(lease.tmgi for lease in granted)
        self.at(expires_at, lambda now: self._expire_due(tmgis, now))
        result = (faults | AllocationResult.SUCCESS) if faults else None
        return TmgiAllocationResponse(tmgis, self.settings.tmgi_lifetime, result)

    def release(self, client: GcsAsClient, tmgi: Tmgi) -> int | None:
        """Deallocate one TMGI and stop its flows (5.2.2). Return None on success, or else the `DeallocationResult`."""
        if tmgi not in self.leases:
            return DeallocationResult.UNKNOWN_TMGI
        if tmgi not in client.leases or not self.is_authorized(client):
            return DeallocationResult.AUTHORIZATION_REJECTED
        self._drop(self.leases[tmgi])
        return None

    def drop_all(self, client: GcsAsClient) -> None:
        """Deallocate all of a client's TMGIs and stop their flows, without a notification."""
        for lease in list(client.leases.values()):
            self._drop(lease)

    def expire(self, lease: TmgiLease) -> None:
        """End a TMGI and its flows as if its lifetime had run out, and queue notifications of both."""
        lease.client.expired.append(lease.tmgi)
        for flow in list(lease.flows.values()):
            self.terminate(flow, Diagnostic.TMGI_EXPIRED)
        self._drop(lease)

    def terminate(self, flow: LabFlow, diagnostic: int | None = None, event: int = BearerEvent.TERMINATED) -> None:
        """End a flow on the network's initiative, and queue a notification for its client."""
        if self.settings.release != 18:  # Earlier releases know only this one event, and no diagnostic.
            event = BearerEvent.TERMINATED
            diagnostic = None
        flow.lease.client.notices.append(BearerEventNotification(flow.lease.tmgi, flow.id, event, diagnostic))
        self.stop(flow)

    def announce_activation(self, flow: LabFlow) -> None:
        """Queue the notification that ends an ongoing activation."""
        flow.awaits_gateway = False
        flow.lease.client.notices.append(BearerEventNotification(flow.lease.tmgi, flow.id, BearerEvent.ACTIVATED))

    def stop(self, flow: LabFlow) -> None:
        """End a flow without a notification, and free its radio capacity and its port. Its TMGI stays allocated."""
        del flow.lease.flows[flow.id]
        self.radio.remove(flow)
        if self.downstream:
            self.downstream.drop(flow)
        self.close_media(flow)

    def open_media(self, flow: LabFlow) -> None:
        """Give the flow an MB2-U port. Raises OSError if none can be opened."""
        if self.settings.reuse_ports and self._freed_ports:
            flow.port = heapq.heappop(self._freed_ports)
        flow.port = self.media.open(flow)

    def close_media(self, flow: LabFlow) -> None:
        self.media.close(flow)
        if self.settings.reuse_ports:
            heapq.heappush(self._freed_ports, flow.port)

    def shorten(self, lease: TmgiLease, expires_at: float) -> None:
        """Let the TMGI expire at `expires_at`, unless it would expire sooner anyway."""
        if expires_at < lease.expires_at:
            lease.expires_at = expires_at
            self.at(expires_at, lambda now: self._expire_due((lease.tmgi,), now))

    def _find_renewable(self, client: GcsAsClient, tmgis: tuple[Tmgi, ...]) -> tuple[list[TmgiLease], AllocationResult]:
        """Return the client's leases among `tmgis`, and the result bits that say why the others cannot be renewed."""
        leases = []
        faults = AllocationResult(0)
        for tmgi in tmgis:
            if tmgi in client.leases:
                leases.append(client.leases[tmgi])
            elif tmgi in self.leases:
                faults |= AllocationResult.AUTHORIZATION_REJECTED
            else:
                faults |= AllocationResult.UNKNOWN_TMGI
        return leases, faults

    def _expire_due(self, tmgis: tuple[Tmgi, ...], now: float) -> None:
        """Expire those of `tmgis` that have not been renewed or released since the timer was set."""
        for tmgi in tmgis:
            if (lease := self.leases.get(tmgi)) and lease.expires_at <= now:
                self.expire(lease)

    def _new_lease(self, client: GcsAsClient) -> TmgiLease:
        """Allocate the next free TMGI. The caller sets its expiry."""
        while True:
            if self._freed_service_ids:
                service_id = heapq.heappop(self._freed_service_ids)
            else:
                service_id = self._last_service_id % _MAX_SERVICE_ID + 1
                self._last_service_id = service_id
            tmgi = make_tmgi(service_id, self.settings.plmn)
            if tmgi not in self.leases:
                lease = TmgiLease(tmgi, client, math.inf)
                self.leases[tmgi] = lease
                client.leases[tmgi] = lease
                return lease

    def _drop(self, lease: TmgiLease) -> None:
        for flow in list(lease.flows.values()):
            self.stop(flow)
        del self.leases[lease.tmgi]
        del lease.client.leases[lease.tmgi]
        if self.settings.reuse_identifiers:
            service_id = int(lease.tmgi[:_SERVICE_ID_DIGITS], 16)
            heapq.heappush(self._freed_service_ids, service_id)


def _has_risen(known: int | None, received: int | None) -> bool:
    return bool(known and received and received > known)
