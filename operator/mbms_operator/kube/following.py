"""Following a bearer or a lineup, for `send`."""

import asyncio
import logging
from collections.abc import Callable

from mbms_operator.api.kinds import Key, Kind
from mbms_operator.api.model import Json
from mbms_operator.kube.client import Client
from mbms_operator.mb2.sender import Target
from mbms_operator.reconcile.ports import ApiError
from mbms_operator.support.address import Address

log = logging.getLogger(__name__)


async def keep_following(
    client: Client, kind: Kind, key: Key, take: Callable[[Json | None], None], looked: asyncio.Event
) -> None:
    """Raises ApiError only if we may not read it at the start."""
    said, seen = "", None
    while True:
        try:
            async for body in client.follow(kind, key):
                if (version := body["metadata"]["resourceVersion"] if body else "") != seen:
                    if not body:
                        log.warning("%s %s does not exist: waiting for it", kind.name, key)
                    take(body)
                said, seen = "", version
                looked.set()
        except ApiError as error:
            if error.status in (401, 403) and seen is None:
                raise
            looked.set()
            # Bearers do not depend on the API server, so neither does their media.
            if str(error) != said:
                log.warning("Cannot follow %s, and keeping to its last port: %s", key, said := str(error))
            await asyncio.sleep(1.0)


def bearer_target(status: Json, server_name: str | None) -> Target | None:
    media = status.get("userPlane", {})
    if "address" not in media or "port" not in media:
        return None
    flow = status.get("state", {}).get("grant"), status.get("flowId"), status.get("lastInterruption", {}).get("count")
    first, *others = (
        Address(it, media["port"]) for it in dict.fromkeys([media["address"], *media.get("addresses", ())])
    )
    return Target(first, media.get("security") == "DTLS", server_name or media.get("serverName"), flow, tuple(others))


def listed_target(entry: Json, server_name: str | None) -> Target | None:
    if "address" not in entry or "port" not in entry:
        return None
    others = (Address(entry["otherAddress"], entry["port"]),) if "otherAddress" in entry else ()
    dtls, name = entry.get("security") == "DTLS", server_name or entry.get("serverName")
    return Target(Address(entry["address"], entry["port"]), dtls, name, entry.get("association"), others)
