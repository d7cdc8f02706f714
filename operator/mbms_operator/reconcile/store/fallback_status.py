"""The smaller status that is written when the API server refuses the whole one.

A policy or a webhook may refuse some new value for ever. The `StatusWriter` then keeps the stored status, but takes out
whatever is no longer held, so that it does not go on showing a port or a TMGI that may be another bearer's.
"""

from mbms_operator.api.bearer import BearerPhase
from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json

_OF_A_FLOW = ("flowId", "userPlane", "radioFrequencies")
_STATE_OF_A_FLOW = ("request", "unsure", "activating", "assumedLost", "withheld")


def bearer_still_holds(stored: Json, truth: Json) -> Json:
    """Return the bearer's stored status without the flow or the TMGI that `truth` no longer has."""
    stored_state = stored.get("state", {})
    true_state = truth.get("state", {})
    has_tmgi = (stored.get("tmgi"), stored_state.get("grant")) == (truth.get("tmgi"), true_state.get("grant"))
    has_flow = "flowId" in truth and all(stored.get(field) == truth.get(field) for field in ("flowId", "userPlane"))
    if has_tmgi and has_flow:
        return stored
    state = stored_state | dict.fromkeys(_STATE_OF_A_FLOW) | {"outage": true_state.get("outage")}
    if not has_tmgi:
        state |= {"bmsc": None, "grant": None}
    elif "assumedLost" in true_state:  # The flow may have survived, and the next leader must know to ask.
        state = true_state
    phase = BearerPhase.PENDING.value if "flowId" in truth else truth["phase"]
    shown = {"phase": phase, "tmgi": truth.get("tmgi") if has_tmgi else None, "state": without_empty(state)}
    return without_empty(stored | dict.fromkeys(_OF_A_FLOW) | shown)


def pool_still_holds(stored: Json, truth: Json) -> Json:
    """Return the pool's true status, but with only those TMGIs that the stored one lists too."""
    held = {(item["tmgi"], item["grant"]) for item in truth.get("tmgis", ())}
    tmgis = [item for item in stored.get("tmgis", ()) if (item.get("tmgi"), item.get("grant")) in held]
    return without_empty(truth | {"tmgis": tmgis})
