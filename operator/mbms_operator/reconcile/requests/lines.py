"""The stored form of the journal, which every release must be able to read.

One line is `OP[?] SERIAL TMGI GRANT BEARER FLOW DIGEST`. `?` marks a request in quarantine, numbers
are hex offsets from the epoch, BEARER is the end of a UID, and `-` stands for a value that does not apply.
A release has the first four fields only, and marks its TMGI as condemned. `*` is the release of all TMGIs,
and `*?` one that is done, but of which a copy may still arrive.
"""

from collections.abc import Iterator
from typing import NamedTuple

from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.records import Op
from mbms_operator.reconcile.requests.entry import Entry

RELEASE_ALL, RELEASED_ALL = "*", "*?"


class Line(NamedTuple):
    op: Op
    doubted: bool
    serial: int
    tmgi: Tmgi
    grant: int
    bearer: str = "-"
    flow_id: int | None = None
    digest: str = "-"


def bearer_tag(uid: str) -> str:
    return uid[-12:]


def parse(text: str, epoch: int) -> Iterator[Line]:
    """Raises ValueError for a line that we did not write."""
    for op, serial, tmgi, grant, *rest in (line.split() for line in text.splitlines() if line[:1] != RELEASE_ALL):
        if len(bytes.fromhex(tmgi)) != 6:
            raise ValueError(f"{tmgi} is no TMGI")
        bearer, flow, digest = rest or "---"
        numbers = epoch + int(serial, 16), tmgi, epoch + int(grant, 16)
        yield Line(Op(op[0]), op.endswith("?"), *numbers, bearer, None if flow == "-" else int(flow), digest)


def render(entry: Entry, epoch: int) -> str:
    op, use, bearer, flow, *_ = entry.request
    line = f"{op}{'?' * entry.doubted} {entry.serial - epoch:x} {use.tmgi} {use.grant - epoch:x}"
    if op is Op.RELEASE:
        return line
    return f"{line} {bearer_tag(bearer.resource.uid) if bearer else '-'} {flow.id if flow else '-'} {entry.digest}"
