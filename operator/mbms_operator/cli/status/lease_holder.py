"""Whether an operator serves a Bmsc, as a person's own account can tell. Status outlives its writer."""

from datetime import datetime
from urllib.parse import quote

from mbms_operator.api.kinds import LEASE, ObjectKey
from mbms_operator.api.model import Json
from mbms_operator.kube.client.rest import RestClient, find
from mbms_operator.kube.lease import lease_name
from mbms_operator.reconcile.interfaces import ApiError

USUAL_NAMESPACE = "mbms-system"


async def leadership(client: RestClient, bmsc: str, operator_namespace: str | None) -> Json:
    """`state` is Held, NotHeld or NotVisible. The last two come with a `message`."""
    name = lease_name(bmsc)
    try:
        leases = await _read(client, name, operator_namespace)
    except ApiError as error:
        if error.status != 403:
            raise
        message = f"You may not read the Lease {name}, so it is unknown whether an operator keeps this status current."
        return {"bmsc": bmsc, "state": "NotVisible", "message": message}
    specs = [lease.get("spec", {}) for lease in leases]
    now = await client.server_time()  # A workstation's clock is more often wrong than a node's.
    for spec in specs:
        if spec.get("holderIdentity") and now < _expiry(spec):
            return {"bmsc": bmsc, "state": "Held", "holder": spec["holderIdentity"]}
    last = max((spec["renewTime"][:19] for spec in specs if spec.get("renewTime")), default=None)
    message = (
        f"Nobody holds the Lease {name}{f', last renewed at {last}Z' if last else ''}. "
        f"No operator serves Bmsc {bmsc}: its TMGIs are not renewed, and its status may be out of date."
    )
    return {"bmsc": bmsc, "state": "NotHeld", "message": message}


async def _read(client: RestClient, name: str, namespace: str | None) -> list[Json]:
    if not namespace:
        try:
            listed = await client.call("GET", f"{LEASE.collection()}?fieldSelector={quote(f'metadata.name={name}')}")
            return listed.get("items") or []
        except ApiError as error:
            # Where we may only guess the namespace, finding no Lease there proves nothing.
            if error.status != 403 or not (guessed := await _read(client, name, USUAL_NAMESPACE)):
                raise
            return guessed
    lease = await find(client, LEASE.path(ObjectKey(namespace, name)))
    return [lease] if lease else []


def _expiry(spec: Json) -> float:
    renewed = datetime.fromisoformat(spec["renewTime"]).timestamp() if spec.get("renewTime") else 0.0
    return renewed + int(spec.get("leaseDurationSeconds") or 0)
