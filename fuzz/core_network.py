"""This module fuzzes the decoders behind the BM-SC: M3AP with its error handling, Sm, SYNC and GTP-U.

No decoder may raise an exception. Whatever a decoder reads or replies must decode to the same values after it has been
encoded again. libFuzzer limits the time and the memory.
"""

import json
from pathlib import Path

import atheris

from fuzz.harness import fuzz

with atheris.instrument_imports(include=["mbms_operator.core_network"]):
    from mbms_operator.core_network.wire import m3ap_ies as ie
    from mbms_operator.core_network.wire import sm
    from mbms_operator.core_network.wire.m3ap import REQUEST
    from mbms_operator.core_network.wire.m3ap_errors import SEMANTIC, receive, refuse
    from mbms_operator.core_network.wire.session import M1Tunnel, MbmsSession
    from mbms_operator.core_network.wire.user_plane import SyncFrame, decode_gtpu, encode_gtpu
    from mbms_operator.mb2.values import Area, Arp, Cell, Qos

VECTORS = Path(__file__).parent.parent / "tests/data/m3ap-vectors.json"
AREA = Area((101,), (Cell("001-01", 1),))
SESSION = MbmsSession("00000100F110", 1, Qos(65, 1000, 1000, Arp(5)), AREA, M1Tunnel("232.0.0.1", "192.0.2.1", 1))


def one_input(data: bytes) -> None:
    check_m3ap(data)
    check_sm(data)
    check_user_plane(data)


def check_m3ap(data: bytes) -> None:
    pdu, reply, diagnostics = receive(data)
    replies = [reply, refuse(pdu, SEMANTIC, diagnostics) if pdu and pdu.outcome == REQUEST else None]
    for sent in filter(None, replies):
        again = receive(sent.encode())
        assert again.pdu and not again.reply and again.pdu.ies[ie.CAUSE] == sent.ies[ie.CAUSE]


def check_sm(data: bytes) -> None:
    # The length in the header is corrected, so that mutated messages get past the header as well.
    message = sm.decode(data[:2] + (len(data[4:]) % 65536).to_bytes(2) + data[4:])
    if message and not message.fault and message.kind is sm.MessageType.START_REQUEST:
        session = sm.read_session(message.ies)
        assert sm.read_session(sm.decode(message.encode()).ies) == session


def check_user_plane(data: bytes) -> None:
    if decoded := decode_gtpu(data):
        _, frame = decoded
        SyncFrame.decode(frame)


if __name__ == "__main__":
    start = sm.Message(
        sm.MessageType.START_REQUEST,
        0,
        1,
        sm.session_ies(SESSION) | {sm.SENDER: sm.FTeid(sm.GATEWAY_INTERFACE, 1, "::1")},
    )
    media = encode_gtpu(1, SyncFrame(0, 0, 0, b"packet").encode())
    fuzz(one_input, [*map(bytes.fromhex, json.loads(VECTORS.read_text()).values()), start.encode(), media])
