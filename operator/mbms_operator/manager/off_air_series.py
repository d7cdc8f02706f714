"""Render the series that each bearer has while it should be on air and is not.

After a restart of the BM-SC, every bearer has one, and the scrape shares the event loop with the restoration.
prometheus-client takes several times as long for each series, so `OperatorMetrics` appends these lines to its output.
"""

import functools
from collections.abc import Iterable, Iterator, Mapping

from mbms_operator.api.kinds import ObjectKey
from mbms_operator.api.resource import DesiredBearer, Resource
from mbms_operator.reconcile.bearer.off_air import off_air_reason
from mbms_operator.reconcile.conditions import condition
from mbms_operator.reconcile.runner import BmscRunner
from mbms_operator.reconcile.store.bearer_status import off_air_since
from mbms_operator.support import clock

_NAME = "mbms_bearer_off_air_since_timestamp_seconds"
_HEADER = f"# HELP {_NAME} Since when a bearer should be on air and is not.\n# TYPE {_NAME} gauge\n"


def off_air_exposition(runners: Mapping[str, BmscRunner], unassigned: Iterable[Resource]) -> bytes:
    """Return the series in Prometheus's text format. `unassigned` has the bearers that lack their Bmsc or pool."""
    lines = [
        _line(bmsc, bearer.key, off_air_reason(bearer), bearer.off_air.since)
        for bmsc, runner in runners.items()
        for bearer in runner.index.bearers.values()
        if bearer.off_air
    ]
    return "".join([_HEADER, *lines, *_lines_of_unassigned(unassigned)]).encode()


def _lines_of_unassigned(bearers: Iterable[Resource]) -> Iterator[str]:
    wall = clock.wall()
    for bearer in bearers:
        desired = bearer.spec
        if bearer.deleting or not isinstance(desired, DesiredBearer) or desired.suspend or not desired.is_due(wall):
            continue
        status = bearer.status
        if (since := off_air_since(status)) is not None:
            yield _line(
                _escaped(bearer.bmsc_name or ""), bearer.key, condition(status, "Ready").get("reason", ""), since
            )


def _line(bmsc: str, key: ObjectKey, reason: str, since: float) -> str:
    # The API server allows no character in a name that would need an escape.
    labels = f'bearer="{key.name}",bearer_namespace="{key.namespace}",bmsc="{bmsc}",reason="{_escaped(reason)}"'
    return f"{_NAME}{{{labels}}} {since}\n"


@functools.lru_cache(maxsize=128)
def _escaped(text: str) -> str:
    """Return text as a label's value. What an outdated CRD has let into a spec or a status can be any text."""
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
