"""Install the CRDs, which are generated from the models, and wait until the API server serves them.

The chart's upgrade hook calls `apply_crds`. The demo, the tests and the benchmarks call `install_crds`.
"""

import asyncio

from mbms_operator.api.crd import crd_name, definition, field_paths
from mbms_operator.api.kinds import CRD, CUSTOM_KINDS, CustomKind, ObjectKey
from mbms_operator.kube.client.errors import is_kind_not_ready
from mbms_operator.kube.client.rest import RestClient, find
from mbms_operator.kube.crd_comparison import missing_crd_fields, own_fields, served_kinds
from mbms_operator.reconcile.interfaces import ApiError

_POLL_ATTEMPTS = 600
_POLL_SECONDS = 0.1


async def install_crds(client: RestClient) -> None:
    """Apply the CRDs, and return when all kinds can be listed. Raises ApiError."""
    await apply_crds(client, "mbms")
    for kind in CUSTOM_KINDS:
        await _wait_until_listable(client, kind)


async def apply_crds(client: RestClient, field_manager: str) -> dict[str, bool]:
    """Return whether each CRD was applied, once all of this release's fields are served. Raises ApiError.

    A CRD of a later release stays as it is. Replacing it would prune what that release has stored.
    """
    applied = {}
    for kind in CUSTOM_KINDS:
        name = crd_name(kind)
        applied[name] = not await _is_installed_crd_newer(client, kind)
        if applied[name]:
            await client.apply(CRD.path(ObjectKey("", name)), definition(kind), field_manager)
    await _wait_until_fields_are_served(client)
    return applied


async def _wait_until_fields_are_served(client: RestClient) -> None:
    for attempts_left in reversed(range(_POLL_ATTEMPTS)):
        try:
            served = await served_kinds(client)
            if not await missing_crd_fields(client, served):
                return
        except ApiError as error:
            if not attempts_left or error.is_refusal:
                raise
        await asyncio.sleep(_POLL_SECONDS)
    raise ApiError("the API server has taken the CRDs, but does not serve their fields")


async def _wait_until_listable(client: RestClient, kind: CustomKind) -> None:
    """Repeat a list until it succeeds, because the first lists of a new kind may be turned away. Raises ApiError."""
    for attempts_left in reversed(range(_POLL_ATTEMPTS)):
        try:
            await client.call("GET", f"{kind.collection()}?limit=1")
            return
        except ApiError as error:
            if not is_kind_not_ready(error) or not attempts_left:
                raise
        await asyncio.sleep(_POLL_SECONDS)


async def _is_installed_crd_newer(client: RestClient, kind: CustomKind) -> bool:
    """Return whether the installed CRD has a second version, or has all of this release's fields and more."""
    installed = await find(client, CRD.path(ObjectKey("", crd_name(kind))))
    if not installed:
        return False
    versions = installed["spec"]["versions"]
    return len(versions) > 1 or field_paths(versions[0]["schema"]["openAPIV3Schema"]) > own_fields(kind)
