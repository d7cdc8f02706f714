"""A GAR of 100 STARTs through our codec, with all its checks, and through python-diameter, which has none."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from diameter.message import Message, MessageHeader
from diameter.message.avp import Avp, AvpGrouped

from mbms_operator.diameter.application import LocalNode
from mbms_operator.diameter.message import Header
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import GcsActionRequest, envelope
from mbms_operator.mb2.params import BearerParams
from mbms_operator.mb2.values import Area, Arp, Qos, make_tmgi

Tree = list[tuple[int, int, Any]]


def _best(action: Callable[[], object]) -> float:
    times = []
    for _ in range(100):
        began = time.perf_counter()
        action()
        times.append(time.perf_counter() - began)
    return min(times)


def _values(members: list[Avp]) -> Tree:
    return [(it.code, it.vendor_id, _values(it.value) if isinstance(it, AvpGrouped) else it.value) for it in members]


def _built(tree: Tree) -> list[Avp]:
    return [Avp.new(code, vendor, _built(value) if isinstance(value, list) else value) for code, vendor, value in tree]


def codec() -> Iterator[tuple[str, float]]:
    """Both go between octets and plain values."""
    node, qos = LocalNode("gcsas.example.org", "example.org", avps.MB2C), Qos(65, 64_000, 64_000, Arp(5))
    action = GcsActionRequest(
        bearers=tuple(BearerParams(qos, Area((n, n + 1))).start(make_tmgi(n, "001-01"), 0) for n in range(100))
    )
    fields = node.origin() | envelope(node, "epc.example.net", None) | action.to_fields()
    header = Header(0xC0, avps.GCS_ACTION.code, avps.APPLICATION_ID, 1, 1)

    def ours() -> bytes:
        return header.pack(avps.GCS_ACTION.request.encode(fields))

    def their_decode() -> Tree:
        return _values(Message.from_bytes(wire, plain_msg=True).avps)

    def theirs() -> bytes:
        return bytes(Message(MessageHeader(1, 0, *header), _built(tree)).as_bytes())

    wire = ours()
    tree = their_decode()
    assert GcsActionRequest.from_fields(avps.MB2C.decode(theirs()).fields) == action
    yield "codec, encoding, times python-diameter", _best(theirs) / _best(ours)
    yield "codec, decoding, times python-diameter", _best(their_decode) / _best(lambda: avps.MB2C.decode(wire))
