"""The gateway's end of Sm."""

import asyncio
import logging
from collections.abc import Callable
from typing import NamedTuple

from mbms_operator.core_network.next_hop_sync import NextHopSync, NextHopUnreachableError
from mbms_operator.core_network.node_context import NodeContext
from mbms_operator.core_network.sm_transport import SmTransport
from mbms_operator.core_network.wire import sm
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.core_network.wire.sm import Cause, FTeid, MessageType
from mbms_operator.support.address import Address
from mbms_operator.support.tasks import wait_for_event

log = logging.getLogger(__name__)


class _SmSession(NamedTuple):
    session: MbmsSession
    mme_teid: int | None
    """None if the MME refused it."""


class GatewaySmEndpoint:
    def __init__(self, site: NodeContext, host: str, mme: Address, on_refused: Callable[[int], None]) -> None:
        self._in_doubt = asyncio.Event()
        self.courier = NextHopSync[int, _SmSession](site.tasks, self._deliver, self._in_doubt.set)
        self._site = site
        self._mme = mme
        self._on_refused = on_refused
        self._path = SmTransport(site, host, self._mme_restarted)
        self._echoes = site.tasks.spawn("Sm echoes", self._keep_path())
        self.address = self._path.address

    def close(self) -> None:
        self._path.close()

    def switch_off(self) -> None:
        self._echoes.cancel()
        self._path.switch_off()
        self.courier.forget()

    def switch_on(self) -> None:
        self._path.is_on = True
        self._echoes = self._site.tasks.spawn("Sm echoes", self._keep_path())

    def settings_changed(self) -> None:
        self._in_doubt.set()

    def is_held(self, teid: int) -> bool:
        return teid in self.courier.legs and not self.was_refused(teid)

    def was_refused(self, teid: int) -> bool:
        return (leg := self.courier.legs.get(teid)) is not None and leg.mme_teid is None

    async def _keep_path(self) -> None:
        while True:
            self._in_doubt.clear()
            try:
                await self._path.request(self._mme, MessageType.ECHO_REQUEST, 0, {})
            except NextHopUnreachableError:
                self.courier.pause()
                continue
            if not self.courier.is_running:
                self.courier.resume()
            await wait_for_event(self._in_doubt, self._site.settings.gateway_heartbeat)

    def _mme_restarted(self, peer: Address) -> None:
        if peer == self._mme:
            log.info("Gateway: the MME has restarted: starting %d sessions again", len(self.courier.wanted))
            self.courier.note_loss()
            self.courier.resume()

    async def _deliver(self, teid: int, session: MbmsSession | None) -> None:
        legs = self.courier.legs
        if (leg := legs.get(teid)) and leg.session == session:
            return
        if leg and leg.mme_teid is not None:
            kind, ies = (
                MessageType.UPDATE_REQUEST if session else MessageType.STOP_REQUEST,
                sm.session_ies(session or leg.session),
            )
            response = await self._path.request(self._mme, kind, leg.mme_teid, ies)
            if session and response.ies.get(sm.CAUSE) == Cause.ACCEPTED:
                legs[teid] = leg._replace(session=session)
                return
        legs.pop(teid, None)
        if session:
            ies = sm.session_ies(session) | {sm.SENDER: FTeid(sm.GATEWAY_INTERFACE, teid, self.address.host)}
            ies[sm.FLAGS] = sm.REESTABLISHMENT if teid in self.courier.started_before else None
            response = await self._path.request(self._mme, MessageType.START_REQUEST, 0, ies)
            theirs = response.ies.get(sm.SENDER) if response.ies.get(sm.CAUSE) == Cause.ACCEPTED else None
            legs[teid] = _SmSession(session, theirs and theirs.teid)
            if not theirs:
                self._on_refused(teid)
