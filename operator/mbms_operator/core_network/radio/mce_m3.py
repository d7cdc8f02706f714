"""An MCE's end of M3: setup, configuration update, reset, and its restart (TS 36.444 8.5, 8.7, 8.8)."""

import asyncio
import contextlib
import logging
from functools import partial

from mbms_operator.core_network import m3_association
from mbms_operator.core_network.m3_association import M3Association
from mbms_operator.core_network.node_context import PATIENCE, NodeContext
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

_REDIAL = 0.1
_RESETTING = Cause("radioNetwork", "interaction-with-other-procedure")


class MceM3Endpoint:
    def __init__(self, site: NodeContext, mce: Mce, identity: GlobalMceId, mme: Address) -> None:
        self.mce = mce
        self.identity = identity
        self.is_set_up = False
        self._site = site
        self._mme = mme
        self._association = M3Association(site, self, records=False)
        self._up_to_date = asyncio.Event()
        self._work = site.tasks.spawn(mce.name, self._keep_associated(0.0))

    def close(self) -> None:
        self._work.cancel()
        self._association.close()
        self.mce.clear()

    def restart(self, down_for: float) -> None:
        log.info("%s: restarting", self.mce.name)
        self.close()
        self._work = self._site.tasks.spawn(self.mce.name, self._keep_associated(down_for))

    def reset(self) -> None:
        """It has lost its sessions, and kept its association (8.5.2.2)."""
        if self.is_set_up and not self._association.is_asking(m3ap.RESET):
            self.mce.clear()
            ies = {ie.CAUSE: Cause("misc", "om-intervention"), ie.RESET_TYPE: ie.ALL}
            self._association.request(m3ap.RESET, ies, lambda _: None)

    def areas_changed(self) -> None:
        """8.8.2: one update at a time. What changes meanwhile goes in the next."""
        if self._up_to_date.is_set():
            self._up_to_date.clear()
            self._site.timers.set(self, clock.now(), self._announce)

    async def announced(self) -> None:
        """Until the MME knows its service areas, if it can be told."""
        if self.is_set_up and not self._up_to_date.is_set():
            await wait_for_event(self._up_to_date, PATIENCE)

    # What its association asks

    def requested(self, request: Pdu) -> Ies | Cause:
        # 8.1: a reset takes precedence. Two that cross are both acknowledged (8.5.3.3).
        if self._association.is_asking(m3ap.RESET) and request.procedure is not m3ap.RESET:
            return _RESETTING
        return self.mce.carry_out(request) if self.is_set_up else WRONG_STATE

    def answered(self, request: Pdu) -> None:
        pass

    def lost(self) -> None:
        """What is on air stays so, until the next setup."""
        self.is_set_up = False
        self._up_to_date.clear()
        self._site.timers.cancel(self)

    async def _keep_associated(self, pause: float) -> None:
        host = self.mce.station.address.host if self._mme.host.startswith("127.") else self._mme.host
        while True:
            await asyncio.sleep(pause)
            association = self._association = M3Association(self._site, self, records=False)
            with contextlib.suppress(OSError):
                await m3_association.dial(host, self._mme, association)
                self._announce()
                await association.closed.wait()
            pause = _REDIAL

    def _announce(self) -> None:
        areas = tuple(self.mce.areas)
        names: Ies = {} if self.is_set_up else {ie.GLOBAL_MCE_ID: self.identity, ie.MCE_NAME: self.mce.name}
        procedure = m3ap.CONFIGURATION_UPDATE if self.is_set_up else m3ap.SETUP
        self._association.request(procedure, names | {ie.SERVED_AREAS: areas}, partial(self._announced, areas))

    def _announced(self, areas: tuple[int, ...], answer: Pdu) -> None:
        if answer.outcome != RESPONSE:  # 8.7.3, 8.8.3
            self._site.timers.set(self, clock.now() + answer.ies.get(ie.TIME_TO_WAIT, 1), self._announce)
            return
        if not self.is_set_up:
            self.mce.clear()  # 8.7.1
        self.is_set_up = True
        if areas == tuple(self.mce.areas):
            self._up_to_date.set()
        else:
            self._announce()
