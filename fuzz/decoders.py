"""Fuzzes what a peer can reach: framing, the peer state machine, and the MB2-C decoders.

Only DiameterError may come out of decoding, and nothing out of the peer. libFuzzer bounds time and memory.
"""

import json
from pathlib import Path

import atheris

from fuzz.harness import fuzz

with atheris.instrument_imports(include=["mbms_operator"]):
    from mbms_operator.diameter.application import LocalNode
    from mbms_operator.diameter.errors import DiameterError
    from mbms_operator.diameter.message import Message
    from mbms_operator.diameter.peer import Peer
    from mbms_operator.mb2.dictionary import MB2C
    from mbms_operator.mb2.link.peer_table import load_percent
    from mbms_operator.mb2.messages import GcsActionAnswer, GcsActionRequest, GcsNotificationRequest, read_features
    from mbms_operator.mb2.userplane.packets import destination_of

VECTORS = Path(__file__).parent.parent / "tests/data/mb2c-vectors.json"
NODE = LocalNode("fuzz.example", "example", MB2C)
CER = Peer(NODE, "127.0.0.1", 0, initiator=True).outgoing[0]


def read(message: Message) -> None:
    for reader in (
        GcsActionRequest.from_fields,
        GcsActionAnswer.from_fields,
        GcsNotificationRequest.from_fields,
        read_features,
    ):
        reader(message.fields)
    load_percent(message.fields, "fuzz.example")


def one_input(data: bytes) -> None:
    destination_of(data)
    # With a right length, so that mutations get past the framing as well.
    body = data[4:].ljust(16, b"\0")
    body += bytes(-len(body) % 4)
    frame = b"\1" + (4 + len(body)).to_bytes(3) + body
    try:
        read(MB2C.decode(frame))
    except DiameterError as error:
        assert 3000 <= error.code < 6000
    for initiator, before in ((True, b""), (False, b""), (False, CER)):
        peer = Peer(NODE, "127.0.0.1", 0, initiator=initiator)
        peer.receive(before + frame + data, 0)
        for event in list(peer.events):
            if isinstance(event, Message) and event.header.is_request:
                peer.answer(event, 2001)


def main() -> None:
    seeds = [bytes.fromhex(it["hex"]) for it in json.loads(VECTORS.read_text())["vectors"] if it["kind"] == "message"]
    fuzz(one_input, [CER, *seeds])


if __name__ == "__main__":
    main()
