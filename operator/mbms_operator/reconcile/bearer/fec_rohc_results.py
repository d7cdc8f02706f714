"""Merging the BM-SC's FEC and RoHC results into the list that `status.userPlane.flows` shows.

Answers and notifications may each report on only some streams. The list and its texts are bounded, because they come
from the BM-SC and go into status.
"""

from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json
from mbms_operator.mb2.results import FEC_OUTCOMES, ROHC_OUTCOMES, outcome_names
from mbms_operator.mb2.values import FlowResult
from mbms_operator.support.text import printable

_MOST_RESULTS = 32


def merge_results(earlier: list[Json] | None, results: tuple[FlowResult, ...]) -> list[Json] | None:
    """Return the earlier results, with each one replaced by any newer result for the same streams."""
    merged = {tuple(item.get("descriptions", ())): item for item in earlier or ()}
    for result in results:
        descriptions = [printable(description, 200) for description in result.descriptions[:4]]
        item = {
            "descriptions": descriptions,
            "rohc": None if result.rohc is None else outcome_names(result.rohc, ROHC_OUTCOMES),
            "fec": None if result.fec is None else outcome_names(result.fec, FEC_OUTCOMES),
        }
        key = tuple(descriptions)
        if not key:  # It covers every stream.
            merged = {other: older | without_empty(item) for other, older in merged.items()}
        merged[key] = merged.get(key, {}) | without_empty(item)
    return list(merged.values())[-_MOST_RESULTS:] or None
