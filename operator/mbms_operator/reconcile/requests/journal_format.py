"""The stored form of the journal, which every release must be able to read.

One line is `OP[?] SERIAL TMGI GRANT BEARER FLOW DIGEST`. A `?` marks a request in quarantine. SERIAL and GRANT are hex
offsets from the epoch, BEARER is the end of a UID, and `-` stands for a value that does not apply. A release has only
the first four fields, and marks its TMGI as condemned. The line `*` is the release of all TMGIs.

The line `*?` is a release of all that is done, but of which a copy may still arrive. Release c1872a7 stores that line
and 28eeb39 fails on it. So it is read here, but stored in the Bmsc's `writer` field.

A standby's journal begins with the line `standby`. Both of those releases fail on that line before they dial, which
keeps them from wiping the active site's bearers after a rollback.
"""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from mbms_operator.mb2.values import Tmgi
from mbms_operator.reconcile.bearer.records import Operation
from mbms_operator.reconcile.requests.journal_entry import JournalEntry

RELEASE_ALL = "*"
RELEASED_ALL = "*?"
STANDBY = "standby"
_BEARER_FIELD = 4


class JournalLine(NamedTuple):
    """One parsed line of the stored journal."""

    op: Operation
    doubted: bool
    serial: int
    tmgi: Tmgi
    grant_number: int
    bearer: str = "-"
    flow_id: int | None = None
    digest: str = "-"


def bearer_tag(uid: str) -> str:
    """Return the end of a bearer's UID, which names the bearer in a journal line."""
    return uid[-12:]


def parse(text: str, epoch: int, skip: Callable[[str], None]) -> Iterator[JournalLine]:
    """Yield the lines about single TMGIs. `skip` gets each line that cannot be read, and extra fields are ignored."""
    for line in text.splitlines():
        if line in (RELEASE_ALL, RELEASED_ALL, STANDBY, ""):
            continue
        try:
            yield _parse_line(line, epoch)
        except ValueError:
            skip(line)


def _parse_line(line: str, epoch: int) -> JournalLine:
    mark, serial, tmgi, grant_number, *rest = line.split()
    op = Operation(mark.removesuffix("?"))
    if len(bytes.fromhex(tmgi)) != 6:
        raise ValueError(f"{tmgi} is no TMGI")
    bearer, flow, digest, *_ = ("-", "-", "-") if op is Operation.RELEASE or not rest else rest
    flow_id = None if flow == "-" else int(flow)
    if not 0 <= (flow_id or 0) <= 0xFFFF:
        raise ValueError(f"{flow} is no flow identifier")
    return JournalLine(
        op, mark.endswith("?"), epoch + int(serial, 16), tmgi, epoch + int(grant_number, 16), bearer, flow_id, digest
    )


def render(entry: JournalEntry, epoch: int) -> str:
    op, grant, bearer, flow, *_ = entry.request
    quarantine_mark = "?" if entry.doubted else ""
    line = f"{op}{quarantine_mark} {entry.serial - epoch:x} {grant.tmgi} {grant.grant_number - epoch:x}"
    if op is Operation.RELEASE:
        return line
    tag = bearer_tag(bearer.resource.uid) if bearer else "-"
    return f"{line} {tag} {flow.id if flow else '-'} {entry.digest}"


def tags_in(text: str) -> set[str]:
    """Return the tags of the bearers that the journal names."""
    return {line.bearer for line in parse(text, 0, lambda _: None)} - {"-"}


def with_tags_replaced(text: str, tags: Mapping[str, str]) -> str:
    """Return the journal for another cluster, in which the same bearers have other UIDs. Unknown fields stay."""
    lines = [line.split(" ") for line in text.splitlines()]
    for fields in lines:
        if len(fields) > _BEARER_FIELD:
            fields[_BEARER_FIELD] = tags.get(fields[_BEARER_FIELD], fields[_BEARER_FIELD])
    return "\n".join(map(" ".join, lines))
