"""Installing the CRDs from the models, for the chart's upgrade hook, the demo, tests and benchmarks."""

import asyncio

from mbms_operator.api.crd import crd_name, definition, field_paths
from mbms_operator.api.kinds import CRD, CUSTOM_KINDS, CustomKind, ObjectKey
from mbms_operator.kube.client.rest import RestClient, find
from mbms_operator.kube.crd_comparison import lacking_fields, own_fields, served_kinds
from mbms_operator.reconcile.interfaces import ApiError

_ATTEMPTS = 600


async def install_crds(client: RestClient) -> None:
    """Apply the CRDs, and return when all kinds can be listed. Raises ApiError."""
    await apply_crds(client, "mbms")
    await _wait_until_listable(client)


async def apply_crds(client: RestClient, field_manager: str) -> dict[str, bool]:
    """Return whether each CRD was applied, once all of this release's fields are served. Raises ApiError.

    A CRD of a later release stays as it is. Replacing it would prune what that release has stored.
    """
    applied = {}
    for kind in CUSTOM_KINDS:
        name = crd_name(kind)
        applied[name] = not await _is_newer(client, kind)
        if applied[name]:
            await client.apply(CRD.path(ObjectKey("", name)), definition(kind), field_manager)
    for attempts_left in reversed(range(_ATTEMPTS)):
        try:
            if not await lacking_fields(client, await served_kinds(client)):
                return applied
        except ApiError as error:
            if not attempts_left or error.is_refusal:
                raise
        await asyncio.sleep(0.1)
    raise ApiError("the API server has taken the CRDs, but does not serve their fields")


async def _wait_until_listable(client: RestClient) -> None:
    """The first lists of a new kind may be turned away. Raises ApiError."""
    for kind in CUSTOM_KINDS:
        for attempts_left in reversed(range(_ATTEMPTS)):
            try:
                await client.call("GET", f"{kind.collection()}?limit=1")
                break
            except ApiError as error:
                if error.status not in (404, 429) or not attempts_left:
                    raise
                await asyncio.sleep(0.1)


async def _is_newer(client: RestClient, kind: CustomKind) -> bool:
    installed = await find(client, CRD.path(ObjectKey("", crd_name(kind))))
    if not installed:
        return False
    versions = installed["spec"]["versions"]
    return len(versions) > 1 or field_paths(versions[0]["schema"]["openAPIV3Schema"]) > own_fields(kind)
