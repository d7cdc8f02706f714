"""This module is the gateway's end of Sm, on which it starts, updates and stops sessions at the MME.

`MbmsGateway` owns the endpoint and gives it every session. Sm runs on UDP and has no connection whose end would show a
failure, so the endpoint watches the path to the MME with echoes.
"""

import asyncio
import logging
from collections.abc import Callable
from typing import NamedTuple

from mbms_operator.core_network.next_hop_sync import NextHopSync, NextHopUnreachableError
from mbms_operator.core_network.node_context import NodeContext
from mbms_operator.core_network.sm_transport import Respond, SmTransport
from mbms_operator.core_network.wire import sm
from mbms_operator.core_network.wire.session import MbmsSession
from mbms_operator.core_network.wire.sm import Cause, FTeid, Message, MessageType
from mbms_operator.support.address import Address
from mbms_operator.support.tasks import wait_for_event

log = logging.getLogger(__name__)


class _SmSession(NamedTuple):
    """This records a session that the MME has answered."""

    session: MbmsSession
    mme_teid: int | None
    """The MME's TEID is None if the MME has refused the session."""


class GatewaySmEndpoint:
    """Keep the MME's sessions in line with the gateway's. The key of a session is the gateway's TEID for it.

    `on_refused` gets the TEID of each session whose start the MME refuses.
    """

    def __init__(self, context: NodeContext, host: str, mme: Address, on_refused: Callable[[int], None]) -> None:
        self.sync: NextHopSync[int, _SmSession] = NextHopSync(context.tasks, self)
        self._context = context
        self._mme = mme
        self._on_refused = on_refused
        self._echo_now = asyncio.Event()
        """Setting this event ends the pause before the next echo."""
        self._transport = SmTransport(context, host, self, accepts_requests=False)
        self._echo_task = context.tasks.spawn("Sm echoes", self._watch_path())
        self.address = self._transport.address

    def close(self) -> None:
        self._transport.close()

    def switch_off(self) -> None:
        """Fall silent and forget all sessions, because the gateway restarts."""
        self._echo_task.cancel()
        self._transport.switch_off()
        self.sync.clear()

    def switch_on(self) -> None:
        self._transport.is_on = True
        self._echo_task = self._context.tasks.spawn("Sm echoes", self._watch_path())

    def settings_changed(self) -> None:
        """Send an echo at once, so that a new interval between echoes applies from here on."""
        self._echo_now.set()

    def was_accepted(self, teid: int) -> bool:
        return teid in self.sync.remote and not self.was_refused(teid)

    def was_refused(self, teid: int) -> bool:
        sm_session = self.sync.remote.get(teid)
        return sm_session is not None and sm_session.mme_teid is None

    # These methods implement SmTransportOwner.

    def peer_restarted(self, peer: Address) -> None:
        if peer == self._mme:
            log.info("Gateway: the MME has restarted: starting %d sessions again", len(self.sync.desired))
            self.sync.next_hop_restarted()
            self.sync.resume()

    def request_received(self, request: Message, peer: Address, respond: Respond) -> None:
        """Do nothing, because session requests on Sm go only from the gateway to the MME."""

    # These methods implement NextHopSyncOwner.

    async def deliver(self, teid: int, session: MbmsSession | None) -> None:
        """Bring one session at the MME up to date. If the MME refuses an update, start the session anew."""
        remote = self.sync.remote
        earlier = remote.get(teid)
        if earlier and earlier.session == session:
            return
        if earlier and earlier.mme_teid is not None:
            if session:
                response = await self._request(MessageType.UPDATE_REQUEST, earlier.mme_teid, sm.session_ies(session))
                if _is_accepted(response):
                    remote[teid] = earlier._replace(session=session)
                    return
            else:
                await self._request(MessageType.STOP_REQUEST, earlier.mme_teid, sm.session_ies(earlier.session))
        remote.pop(teid, None)
        if session:
            mme_teid = await self._start(teid, session)
            remote[teid] = _SmSession(session, mme_teid)
            if mme_teid is None:
                self._on_refused(teid)

    def next_hop_unreachable(self) -> None:
        self._echo_now.set()

    async def _start(self, teid: int, session: MbmsSession) -> int | None:
        """Start a session, and return the MME's TEID for it, or None if the MME refuses."""
        ies = sm.session_ies(session)
        ies[sm.SENDER] = FTeid(sm.GATEWAY_INTERFACE, teid, self.address.host)
        ies[sm.FLAGS] = sm.REESTABLISHMENT if teid in self.sync.to_reestablish else None
        is_delayed = self._context.settings.delayed_response
        response = await self._transport.request(self._mme, MessageType.START_REQUEST, 0, ies, is_delayed=is_delayed)
        mme_fteid: FTeid | None = response.ies.get(sm.SENDER)
        return mme_fteid.teid if mme_fteid and _is_accepted(response) else None

    async def _request(self, kind: MessageType, mme_teid: int, ies: sm.Ies) -> Message:
        return await self._transport.request(self._mme, kind, mme_teid, ies)

    async def _watch_path(self) -> None:
        """Send echoes for ever, and let the sync run only while the MME answers them."""
        while True:
            self._echo_now.clear()
            try:
                await self._request(MessageType.ECHO_REQUEST, 0, {})
            except NextHopUnreachableError:
                self.sync.pause()
                continue
            if not self.sync.is_running:
                self.sync.resume()
            await wait_for_event(self._echo_now, self._context.settings.gateway_heartbeat)


def _is_accepted(response: Message) -> bool:
    return response.ies.get(sm.CAUSE) == Cause.ACCEPTED
