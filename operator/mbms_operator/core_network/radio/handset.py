"""A handset: it stands somewhere in a lab's network, and gets what is broadcast there under one TMGI."""

from collections.abc import AsyncIterator
from typing import NamedTuple

import aiohttp

from mbms_operator.core_network.radio.air_interface import AirFrame, HandsetLocation, ReceptionState
from mbms_operator.mb2.userplane.packets import destination_of, payload_of
from mbms_operator.mb2.values import Tmgi
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.text import describe


class LabUnreachableError(Exception):
    pass


class ReceptionGap(NamedTuple):
    seconds: float
    """Between the packets before and after it."""
    missed: int | None
    """None if the session was started anew, as its packets are then numbered afresh."""


class ReceivedDatagram(NamedTuple):
    group: Address
    payload: bytes


class Handset:
    def __init__(self, lab: Address, spot: HandsetLocation) -> None:
        """`lab` is its control API."""
        self.reception: ReceptionState | None = None
        self.packets = self.octets = self.missed = self.gaps = 0
        self._lab = lab
        self._spot = spot
        self._last: tuple[Tmgi, AirFrame, float] | None = None

    async def listen(self, tmgi: Tmgi) -> AsyncIterator[ReceptionState | ReceptionGap | ReceivedDatagram]:
        """Ends only with NoLabError."""
        query = {name: str(value) for name, value in self._spot._asdict().items() if value is not None}
        url = f"http://{self._lab}/core/air/{tmgi}"
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(10)) as session,
                session.ws_connect(url, params=query, heartbeat=10) as air,
            ):
                async for message in air:
                    if message.type is aiohttp.WSMsgType.TEXT:
                        self.reception = ReceptionState(message.data)
                        yield self.reception
                    elif message.type is aiohttp.WSMsgType.BINARY:
                        for event in self._take(tmgi, AirFrame.decode(message.data)):
                            yield event
        except aiohttp.WSServerHandshakeError as error:
            why = "start it with --core" if error.status == 404 else f"it answered HTTP {error.status}"
            raise LabUnreachableError(f"there is no air at the lab on {self._lab}: {why}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise LabUnreachableError(f"cannot reach a lab's control API on {self._lab}: {describe(error)}") from None
        finally:
            self.reception = None
        raise LabUnreachableError(f"the lab on {self._lab} has gone")

    def _take(self, tmgi: Tmgi, frame: AirFrame) -> list[ReceptionGap | ReceivedDatagram]:
        if not (group := destination_of(frame.packet)):
            return []
        events: list[ReceptionGap | ReceivedDatagram] = []
        now, heard = clock.now(), ReceivedDatagram(group, payload_of(frame.packet))
        if self._last:
            earlier_tmgi, earlier, heard_at = self._last
            is_same = (earlier_tmgi, earlier.teid) == (tmgi, frame.teid)
            if (missed := (frame.number - earlier.number - 1) % 2**16 if is_same else None) != 0:
                self.gaps, self.missed = self.gaps + 1, self.missed + (missed or 0)
                events.append(ReceptionGap(now - heard_at, missed))
        self._last = tmgi, frame, now
        self.packets, self.octets = self.packets + 1, self.octets + len(heard.payload)
        return [*events, heard]
