"""What is written where the API server refuses a whole status: the stored one, less all that is no longer held."""

from mbms_operator.api.bearer import BearerPhase
from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.model import Json

_OF_A_FLOW = ("flowId", "userPlane", "radioFrequencies")
_STATE_OF_A_FLOW = ("request", "unsure", "activating", "assumedLost", "withheld")


def bearer_still_holds(stored: Json, truth: Json) -> Json:
    before, now = stored.get("state", {}), truth.get("state", {})
    has_tmgi = (stored.get("tmgi"), before.get("grant")) == (truth.get("tmgi"), now.get("grant"))
    if has_tmgi and "flowId" in truth and all(stored.get(field) == truth.get(field) for field in _OF_A_FLOW[:2]):
        return stored
    state = before | dict.fromkeys(_STATE_OF_A_FLOW) | {"outage": now.get("outage")}
    if has_tmgi and "assumedLost" in now:  # It may have survived, and a successor must know to ask.
        state = now
    state |= {} if has_tmgi else {"bmsc": None, "grant": None}
    phase = BearerPhase.PENDING.value if "flowId" in truth else truth["phase"]
    shown = {"phase": phase, "tmgi": truth.get("tmgi") if has_tmgi else None, "state": without_empty(state)}
    return without_empty(stored | dict.fromkeys(_OF_A_FLOW) | shown)


def pool_still_holds(stored: Json, truth: Json) -> Json:
    held = {(it["tmgi"], it["grant"]) for it in truth.get("tmgis", ())}
    tmgis = [it for it in stored.get("tmgis", ()) if (it.get("tmgi"), it.get("grant")) in held]
    return without_empty(truth | {"tmgis": tmgis})
