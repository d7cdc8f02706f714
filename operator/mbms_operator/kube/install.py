"""Installing the CRDs from the models, for the demo, tests and benchmarks."""

import asyncio

from mbms_operator.api.crd import definition
from mbms_operator.api.kinds import CRD, CUSTOM_KINDS, Key
from mbms_operator.kube.client import Client
from mbms_operator.reconcile.ports import ApiError

_ATTEMPTS = 300


async def install_crds(client: Client) -> None:
    """Returns when all kinds can be listed."""
    for crd in map(definition, CUSTOM_KINDS):
        await client.apply(CRD.path(Key("", crd["metadata"]["name"])), crd)
    for kind in CUSTOM_KINDS:
        for attempt in range(_ATTEMPTS, 0, -1):
            try:
                await client.call("GET", f"{kind.collection()}?limit=1")
                break
            except ApiError as error:
                if error.status not in (404, 429) or attempt == 1:
                    raise
                await asyncio.sleep(0.1)
