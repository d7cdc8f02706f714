"""This module works out, from the tree that `overview` has read, what a person on call should see first.

Besides false conditions, it finds what leaves every object `Ready`: a Lease that nobody holds, one peer that is down,
and a certificate that is about to expire.
"""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from mbms_operator.api.bearer import BearerPhase
from mbms_operator.api.broadcast import without_empty
from mbms_operator.api.kinds import BEARER, BMSC, LINEUP, POOL, Kind
from mbms_operator.api.model import Json
from mbms_operator.cli.status.lease_holder import LeaseState
from mbms_operator.diameter.validity import Validity
from mbms_operator.reasons import Reason
from mbms_operator.support import clock

# The command itself gives these reasons, for what is wrong without being a condition.
NO_LEADER = "NoLeader"
_PEER_DOWN = "PeerDown"
_CERTIFICATE_EXPIRING = "CertificateExpiring"

_OWN_CERTIFICATES = {"client": "Our certificate in tls.crt", "ca": "A CA certificate in ca.crt"}
_RECENT = 86400
"""An interruption is shown for this many seconds."""
_SAME_EVENT = 120
"""Interruptions with one reason count as one event if they begin within this many seconds."""


class SharedInterruption(NamedTuple):
    """These bearers lost the air at about the same time and for the same reason, and have not lost it since."""

    time: float
    reason: str
    bearers: list[Json]


def objects_in(tree: Json) -> Iterator[tuple[Kind, Json]]:
    """Yield the kind and the summary of each object. Bearers come last, because the others' faults explain theirs."""
    bmscs = tree["bmscs"]
    pools = [pool for bmsc in bmscs for pool in bmsc["pools"]]
    yield from ((BMSC, bmsc) for bmsc in bmscs)
    yield from ((POOL, pool) for pool in pools)
    yield from ((LINEUP, lineup) for bmsc in bmscs for lineup in bmsc.get("lineups", ()))
    yield from ((BEARER, bearer) for parent in (*pools, *bmscs) for bearer in parent["bearers"])
    yield from ((BEARER, bearer) for bearer in tree["bearersWithoutPool"])


def count_objects(tree: Json) -> Json:
    objects = list(objects_in(tree))
    counts = Counter(kind for kind, _ in objects)
    return {
        "bmscs": counts[BMSC],
        "pools": counts[POOL],
        "lineups": counts[LINEUP],
        "bearers": counts[BEARER],
        "onAir": sum(summary.get("phase") == BearerPhase.ACTIVE for _, summary in objects),
        "offAir": sum("offAirSince" in summary for _, summary in objects),
    }


def find_problems(tree: Json, wall: float) -> list[Json]:
    """Return an entry for each thing that is wrong with an object, the most far-reaching first."""
    problems = [
        {"kind": BMSC.name, "name": lease["bmsc"], "reason": NO_LEADER, "message": lease["message"]}
        for lease in tree["leases"]
        if lease["state"] == LeaseState.NOT_HELD
    ]
    for kind, summary in objects_in(tree):
        faults = [summary] if summary.get("ready") is False else []
        faults += summary.get("warnings", [])
        if kind is BMSC:
            faults += _peer_faults(summary)
            faults += _certificate_faults(
                summary, wall, already_said=" ".join(fault.get("message", "") for fault in faults)
            )
        subject = {"kind": kind.name, "namespace": summary.get("namespace"), "name": summary["name"]}
        for fault in faults:
            problems.append(
                without_empty(subject | {field: fault.get(field) for field in ("reason", "message", "offAirSince")})
            )
    return problems


def _peer_faults(bmsc: Json) -> Iterator[Json]:
    """Yield the failures of single peers. If all peers have failed, the Bmsc's own condition names them."""
    if bmsc.get("ready"):
        for peer in bmsc.get("peers", ()):
            if "message" in peer or not peer.get("connected"):
                cause = peer.get("message", "it is not connected yet").removeprefix(f"{peer['address']}: ").rstrip(".")
                message = f"Peer {peer['address']} is down: {cause}. Bearers stay on air through another peer."
                yield {"reason": _PEER_DOWN, "message": message}


def _certificate_faults(bmsc: Json, wall: float, already_said: str) -> Iterator[Json]:
    own = {_OWN_CERTIFICATES.get(role, role): dates for role, dates in bmsc.get("certificates", {}).items()}
    peers = (peer for peer in bmsc.get("peers", ()) if "certificate" in peer)
    of_peers = {f"The certificate of peer {peer['address']}": peer["certificate"] for peer in peers}
    for subject, dates in (own | of_peers).items():
        not_before = clock.parse_rfc3339(dates.get("notBefore"))
        not_after = clock.parse_rfc3339(dates.get("notAfter"))
        if not_before is None or not_after is None or dates["notAfter"] in already_said:
            continue
        validity = Validity(not_before, not_after)
        if wall > not_after:
            yield {"reason": Reason.CERTIFICATE_EXPIRED.value, "message": f"{validity.fault(subject, wall)}."}
        elif wall > validity.renewal_due:
            yield {"reason": _CERTIFICATE_EXPIRING, "message": f"{subject} expires at {dates['notAfter']}."}


def recent_interruptions(tree: Json, wall: float) -> list[SharedInterruption]:
    """Group the bearers' last interruptions of the past day into events, and return those with the latest first."""
    recent = []
    for _, summary in objects_in(tree):
        interruption = summary.get("lastInterruption", {})
        time = clock.parse_rfc3339(interruption.get("time"))
        if time is not None and time > wall - _RECENT:
            recent.append((interruption.get("reason", ""), time, summary))
    events: list[SharedInterruption] = []
    for reason, time, bearer in sorted(recent, key=lambda entry: entry[:2]):
        if not events or events[-1].reason != reason or time > events[-1].time + _SAME_EVENT:
            events.append(SharedInterruption(time, reason, []))
        events[-1].bearers.append(bearer)
    return sorted(events, key=lambda event: -event.time)


def is_still_interrupted(bearer: Json) -> bool:
    """Return whether the bearer's last interruption goes on. A later outage need not count as an interruption."""
    off_air_since = clock.parse_rfc3339(bearer.get("offAirSince"))
    interrupted_at = clock.parse_rfc3339(bearer.get("lastInterruption", {}).get("time"))
    # Both times are rounded to seconds.
    return off_air_since is not None and interrupted_at is not None and off_air_since <= interrupted_at + 1
