"""This module is an MCE's end of the M3 interface to the MME.

`RadioNetwork` makes one endpoint for each MCE. The endpoint dials the MME, and runs the procedures that an MCE begins:
Reset (8.5), M3 Setup (8.7) and MCE Configuration Update (8.8). It passes the MME's requests to its `Mce`. Clause
numbers refer to TS 36.444.
"""

import asyncio
import contextlib
import logging
from functools import partial

from mbms_operator.core_network import m3_association
from mbms_operator.core_network.m3_association import M3Association
from mbms_operator.core_network.node_context import ANSWER_TIMEOUT, REDIAL_SECONDS, NodeContext
from mbms_operator.core_network.radio.mce import Mce
from mbms_operator.core_network.wire import m3ap
from mbms_operator.core_network.wire import m3ap_ies as ie
from mbms_operator.core_network.wire.m3ap import RESPONSE, Pdu
from mbms_operator.core_network.wire.m3ap_containers import Ies
from mbms_operator.core_network.wire.m3ap_errors import WRONG_STATE
from mbms_operator.core_network.wire.m3ap_ies import Cause, GlobalMceId
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.tasks import wait_for_event

log = logging.getLogger(__name__)

_RESETTING = Cause("radioNetwork", "interaction-with-other-procedure")
_OPERATOR_INTERVENTION = Cause("misc", "om-intervention")
_DEFAULT_TIME_TO_WAIT = 1
"""A refused setup or update is repeated after this many seconds, unless the failure names a Time To Wait."""


class MceM3Endpoint:
    """Keep one MCE associated with the MME, and keep the MME informed of that MCE's service areas."""

    def __init__(self, context: NodeContext, mce: Mce, identity: GlobalMceId, mme: Address) -> None:
        self.mce = mce
        self.identity = identity
        self.is_set_up = False
        self._context = context
        self._mme = mme
        self._association = M3Association(context, self, is_traced=False)
        self._mme_knows_areas = asyncio.Event()
        self._task = context.tasks.spawn(mce.name, self._keep_associated(first_pause=0.0))

    def close(self) -> None:
        self._task.cancel()
        self._association.close("the MCE is going down")
        self.mce.release_all()

    def restart(self, down_for: float) -> None:
        """Lose all sessions and the association, and dial the MME again after `down_for` seconds."""
        log.info("%s: restarting", self.mce.name)
        self.close()
        self._task = self._context.tasks.spawn(self.mce.name, self._keep_associated(first_pause=down_for))

    def reset(self) -> None:
        """Lose all sessions but keep the association, and tell the MME with a Reset (8.5.2.2)."""
        if self.is_set_up and not self._association.is_pending(m3ap.RESET):
            self.mce.release_all()
            ies = {ie.CAUSE: _OPERATOR_INTERVENTION, ie.RESET_TYPE: ie.RESET_ALL}
            self._association.request(m3ap.RESET, ies, lambda _: None)

    def areas_changed(self) -> None:
        """Schedule an MCE Configuration Update.

        Only one update may be under way at a time (8.8.2). If the areas change meanwhile, a further update follows it.
        """
        if self._mme_knows_areas.is_set():
            self._mme_knows_areas.clear()
            self._context.timers.set(self, clock.now(), self._send_configuration)

    async def wait_until_mme_knows_areas(self) -> None:
        """Wait, up to a timeout, until the MME has accepted the current areas. Without a setup, return at once."""
        if self.is_set_up and not self._mme_knows_areas.is_set():
            await wait_for_event(self._mme_knows_areas, ANSWER_TIMEOUT)

    # These methods implement M3AssociationOwner.

    def handle_request(self, request: Pdu) -> Ies | Cause:
        # A reset takes precedence over other procedures (8.1). Two resets that cross are both acknowledged (8.5.3.3).
        if self._association.is_pending(m3ap.RESET) and request.procedure is not m3ap.RESET:
            return _RESETTING
        return self.mce.handle_request(request) if self.is_set_up else WRONG_STATE

    def response_sent(self, request: Pdu) -> None:
        pass

    def association_lost(self, cause: str) -> None:
        """Record that a new setup is needed. The sessions stay on air until that setup has succeeded."""
        level = logging.INFO if self.is_set_up else logging.DEBUG  # An MME that is down is dialled ten times a second.
        log.log(level, "%s: the association with the MME is closed: %s", self.mce.name, cause)
        self.is_set_up = False
        self._mme_knows_areas.clear()
        self._context.timers.cancel(self)

    async def _keep_associated(self, first_pause: float) -> None:
        # The MCE's own address is on IPv4 loopback, so it can be the source only if the MME is there too.
        mme_is_on_loopback = self._mme.host.startswith("127.")
        source_host = self.mce.base_station.address.host if mme_is_on_loopback else self._mme.host
        await asyncio.sleep(first_pause)
        while True:
            association = M3Association(self._context, self, is_traced=False)
            self._association = association
            with contextlib.suppress(OSError):
                await m3_association.dial(source_host, self._mme, association)
                self._send_configuration()
                await association.closed.wait()
            await asyncio.sleep(REDIAL_SECONDS)

    def _send_configuration(self) -> None:
        """Send the service areas, in an M3 Setup on a new association and afterwards in an MCE Configuration Update."""
        areas = tuple(self.mce.areas)
        on_answer = partial(self._configuration_answered, areas)
        if self.is_set_up:
            self._association.request(m3ap.CONFIGURATION_UPDATE, {ie.SERVED_AREAS: areas}, on_answer)
        else:
            ies = {ie.GLOBAL_MCE_ID: self.identity, ie.MCE_NAME: self.mce.name, ie.SERVED_AREAS: areas}
            self._association.request(m3ap.SETUP, ies, on_answer)

    def _configuration_answered(self, sent_areas: tuple[int, ...], answer: Pdu) -> None:
        if answer.outcome != RESPONSE:
            # The MCE must not ask again before the Time To Wait has passed (8.7.3, 8.8.3).
            seconds = answer.ies.get(ie.TIME_TO_WAIT, _DEFAULT_TIME_TO_WAIT)
            self._context.timers.set(self, clock.now() + seconds, self._send_configuration)
            return
        if not self.is_set_up:
            self.mce.release_all()  # An M3 Setup ends all earlier sessions (8.7.1).
        self.is_set_up = True
        if sent_areas == tuple(self.mce.areas):
            self._mme_knows_areas.set()
        else:
            self._send_configuration()
