"""This module finds out whether an operator serves a Bmsc, by reading the Bmsc's Lease with the user's own account.

`overview` needs this because status outlives the operator that wrote it, and so may say `Ready` when nobody is there.
"""

from datetime import datetime
from enum import StrEnum
from http import HTTPStatus
from urllib.parse import quote

from mbms_operator.api.kinds import LEASE, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.kube.client.rest import RestClient, find
from mbms_operator.kube.lease import lease_name
from mbms_operator.reconcile.interfaces import ApiError

_USUAL_OPERATOR_NAMESPACE = "mbms-system"
_UP_TO_SECONDS = len("2006-01-02T15:04:05")
"""A timestamp has this many characters before its fraction of a second."""


class LeaseState(StrEnum):
    """This says whether an operator holds a Bmsc's Lease. The values appear in the output of `status -o json`."""

    HELD = "Held"
    NOT_HELD = "NotHeld"
    NOT_VISIBLE = "NotVisible"


async def describe_lease(client: RestClient, bmsc: str, operator_namespace: str | None) -> Json:
    """Return the `state` of a Bmsc's Lease, with its `holder` if it is held, and otherwise with a `message`."""
    name = lease_name(bmsc)
    try:
        leases = await find_leases(client, name, operator_namespace)
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        message = f"You may not read the Lease {name}, so it is unknown whether an operator keeps this status current."
        return {"bmsc": bmsc, "state": LeaseState.NOT_VISIBLE.value, "message": message}
    specs = [lease.get("spec", {}) for lease in leases]
    now = await client.server_time()  # A workstation's clock is more often wrong than a node's.
    for spec in specs:
        if spec.get("holderIdentity") and now < _expiry(spec):
            return {"bmsc": bmsc, "state": LeaseState.HELD.value, "holder": spec["holderIdentity"]}
    renewals = [spec["renewTime"][:_UP_TO_SECONDS] for spec in specs if spec.get("renewTime")]
    last_renewal = f", last renewed at {max(renewals)}Z" if renewals else ""
    message = (
        f"Nobody holds the Lease {name}{last_renewal}. "
        f"No operator serves Bmsc {bmsc}: its TMGIs are not renewed, and its status may be out of date."
    )
    return {"bmsc": bmsc, "state": LeaseState.NOT_HELD.value, "message": message}


async def find_leases(client: RestClient, name: str, namespace: str | None) -> list[Json]:
    """Return the Leases with this name in one namespace, or in all namespaces if none is given."""
    if namespace:
        lease = await find(client, LEASE.path(ObjectKey(namespace, name)))
        return [lease] if lease else []
    try:
        listed = await client.call("GET", f"{LEASE.collection()}?fieldSelector={quote(f'metadata.name={name}')}")
    except ApiError as error:
        if error.status != HTTPStatus.FORBIDDEN:
            raise
        guessed = await find_leases(client, name, _USUAL_OPERATOR_NAMESPACE)
        if not guessed:
            raise  # The namespace was only a guess, so finding no Lease there proves nothing.
        return guessed
    return listed.get("items") or []


def _expiry(spec: Json) -> float:
    """Return the Unix time at which a Lease runs out."""
    renewed = datetime.fromisoformat(spec["renewTime"]).timestamp() if spec.get("renewTime") else 0.0
    return renewed + int(spec.get("leaseDurationSeconds") or 0)
