"""Rendering a pool's status, and reading its list of TMGIs and flows back.

That list is how a new leader notices a flow whose bearer was removed by force. When a pool is itself removed by force,
the Bmsc's `state.unpooled` keeps the list for it, with `TMGI GRANT FLOW...` on each line.
"""

from collections.abc import Callable, Iterable, Iterator
from itertools import takewhile

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json
from mbms_operator.mb2.values import Tmgi
from mbms_operator.reasons import Reason
from mbms_operator.reconcile.bearer.records import Pool, PoolRecord, TmgiGrant
from mbms_operator.reconcile.conditions import base_status, shortfall, summary
from mbms_operator.reconcile.store.bearer_status import is_claim

Listed = tuple[Tmgi, int, dict[int, str]]
"""A TMGI, its grant number, and the bearer's name for each flow identifier."""


def write_pool(record: PoolRecord, stored: Json) -> Json:
    pool = record.pool
    conditions = summary(record.problem, Reason.ALLOCATED, "The pool's TMGIs are allocated and kept renewed.")
    conditions += shortfall("PolicyCompliant", record.violation if pool.grants else None)
    fields = {
        "allocated": len(pool.grants),
        "inUse": len(pool.grants) - len(pool.free),
        "available": len(pool.free),
        "tmgis": [_write_grant(grant) for grant in sorted(pool.grants, key=lambda grant: grant.grant_number)],
    }
    return base_status(record.resource.generation, conditions, stored) | without_empty(fields)


def read_pool(status: Json) -> Iterator[Listed]:
    for item in status.get("tmgis", ()):
        if is_claim(item.get("tmgi"), item.get("grant")):
            flows = {
                flow["id"]: flow.get("bearer", "")
                for flow in item.get("flows", ())
                if 0 <= flow.get("id", -1) <= 0xFFFF
            }
            yield item["tmgi"], item["grant"], flows


def write_unpooled(pools: Iterable[Pool]) -> str:
    grants = (grant for pool in pools for grant in pool.grants)
    return "\n".join(unpooled_line(grant.tmgi, grant.grant_number, grant.flows) for grant in grants)


def unpooled_line(tmgi: Tmgi, grant_number: int, flow_ids: Iterable[int]) -> str:
    return " ".join(map(str, (tmgi, grant_number, *flow_ids)))


def read_unpooled(text: str, skip: Callable[[str], None]) -> Iterator[Listed]:
    """Yield the TMGIs in `state.unpooled`. `skip` gets each line that cannot be read."""
    for line in filter(str.strip, text.splitlines()):
        tmgi, *words = line.split()
        numbers = [int(word) for word in takewhile(str.isdecimal, words)]
        if numbers and is_claim(tmgi, numbers[0]):
            yield tmgi, numbers[0], {flow_id: "" for flow_id in numbers[1:] if flow_id <= 0xFFFF}
        else:
            skip(line)


def _write_grant(grant: TmgiGrant) -> Json:
    flows = [{"id": id, "bearer": grant.flows[id].bearer_name} for id in sorted(grant.flows)]
    return without_empty({"tmgi": grant.tmgi, "grant": grant.grant_number, "group": grant.group, "flows": flows})
