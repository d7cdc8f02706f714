"""This module is a handset, which stands somewhere in a lab's network and receives one TMGI there.

The `listen` command and the demo use it. It reaches the air through a WebSocket of the lab's control API, so it can run
in another process or on another machine than the lab.
"""

from collections.abc import AsyncGenerator
from http import HTTPStatus
from typing import NamedTuple

import aiohttp

from mbms_operator.core_network.radio.air_interface import AirFrame, HandsetLocation, ReceptionState
from mbms_operator.core_network.wire.user_plane import SYNC_PACKET_NUMBERS
from mbms_operator.mb2.userplane.packets import destination_of, payload_of
from mbms_operator.mb2.values import Tmgi
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from mbms_operator.support.text import describe

_CONNECT_TIMEOUT_SECONDS = 10
_PING_INTERVAL_SECONDS = 10


class LabUnreachableError(Exception):
    """The handset cannot reach the lab's air interface, or has lost it."""


class ReceptionGap(NamedTuple):
    """A gap lies between two received packets that are not consecutive."""

    seconds: float
    """This much time passed between the packet before the gap and the packet after it."""
    missed: int | None
    """This many packets were missed. It is None if the session was started anew, which restarts the numbering."""


class ReceivedDatagram(NamedTuple):
    """This is the UDP payload of a received packet, with the multicast group and port that it was sent to."""

    group: Address
    payload: bytes


class Handset:
    """Receive broadcasts at one location, and count packets and gaps. `lab` is the address of the lab's control API.

    The counters continue across calls of `listen`, so that a change of TMGI shows as a gap.
    """

    def __init__(self, lab: Address, location: HandsetLocation) -> None:
        self.reception: ReceptionState | None = None
        """The reception is None while the handset is not connected to the lab."""
        self.packets = 0
        self.other_packets = 0
        """So many of the packets were not UDP."""
        self.octets = 0
        """This counts the payloads of UDP."""
        self.missed = 0
        self.gaps = 0
        self.new_sessions = 0
        """So many of the gaps led to another session. Nobody can count the packets that were missed in those."""
        self._lab = lab
        self._location = location
        self._previous: tuple[Tmgi, AirFrame, float] | None = None
        """This holds the latest frame, with its TMGI and its time of arrival."""

    async def listen(self, tmgi: Tmgi) -> AsyncGenerator[ReceptionState | ReceptionGap | ReceivedDatagram, None]:
        """Yield each change of reception, each gap and each datagram. This ends only with LabUnreachableError."""
        query = {name: str(value) for name, value in self._location._asdict().items() if value is not None}
        url = f"http://{self._lab}/core/air/{tmgi}"
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_CONNECT_TIMEOUT_SECONDS)) as session,
                session.ws_connect(url, params=query, heartbeat=_PING_INTERVAL_SECONDS) as websocket,
            ):
                async for message in websocket:
                    if message.type is aiohttp.WSMsgType.TEXT:
                        self.reception = ReceptionState(message.data)
                        yield self.reception
                    elif message.type is aiohttp.WSMsgType.BINARY:
                        for event in self._receive_frame(tmgi, AirFrame.decode(message.data)):
                            yield event
        except aiohttp.WSServerHandshakeError as error:
            lacks_core = error.status == HTTPStatus.NOT_FOUND
            detail = "start it with --core" if lacks_core else f"it answered HTTP {error.status}"
            raise LabUnreachableError(f"there is no air at the lab on {self._lab}: {detail}") from None
        except (aiohttp.ClientError, OSError, ValueError) as error:
            raise LabUnreachableError(f"cannot reach a lab's control API on {self._lab}: {describe(error)}") from None
        finally:
            self.reception = None
        raise LabUnreachableError(f"the lab on {self._lab} has gone")

    def _receive_frame(self, tmgi: Tmgi, frame: AirFrame) -> list[ReceptionGap | ReceivedDatagram]:
        """Count a frame, and return its datagram after any gap before it. A packet that is not UDP has no datagram."""
        now = clock.now()
        events: list[ReceptionGap | ReceivedDatagram] = []
        if self._previous:
            previous_tmgi, previous_frame, previous_time = self._previous
            is_same_session = previous_tmgi == tmgi and previous_frame.teid == frame.teid
            missed = (frame.number - previous_frame.number - 1) % SYNC_PACKET_NUMBERS if is_same_session else None
            if missed != 0:
                self.gaps += 1
                self.new_sessions += missed is None
                self.missed += missed or 0
                events.append(ReceptionGap(now - previous_time, missed))
        self._previous = (tmgi, frame, now)
        self.packets += 1
        if group := destination_of(frame.packet):
            datagram = ReceivedDatagram(group, payload_of(frame.packet))
            self.octets += len(datagram.payload)
            events.append(datagram)
        else:
            self.other_packets += 1
        return events
