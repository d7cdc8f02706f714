"""The floor: a bare client that makes the operator's writes to every bearer, 16 at a time, and nothing else."""

import asyncio
import json
import sys

import aiohttp
from pydantic_core import from_json, to_json
from yarl import URL

from mbms_operator.api.common import FINALIZER
from mbms_operator.api.kinds import BEARER, Kind
from mbms_operator.api.model import Json
from mbms_operator.api.resource import key_of
from mbms_operator.kube.client.rest import RestClient, connect


class BareClient:
    """aiohttp alone, so that the floor stays put when the operator's own client gets slower."""

    def __init__(self, session: aiohttp.ClientSession, server: str) -> None:
        self._session = session
        self._server = server

    async def call(self, method: str, path: str, body: Json) -> Json:
        headers = {"Content-Type": "application/merge-patch+json" if method == "PATCH" else "application/json"}
        url = URL(self._server + path, encoded=True)
        async with self._session.request(method, url, data=to_json(body), headers=headers) as response:
            response.raise_for_status()
            return from_json(await response.read(), cache_strings="keys")


async def add_finalizer(client: RestClient | BareClient, body: Json) -> Json:
    patch = {"metadata": {"resourceVersion": body["metadata"]["resourceVersion"], "finalizers": [FINALIZER]}}
    return await client.call("PATCH", BEARER.path(key_of(body)), patch)


async def write_status(client: RestClient | BareClient, body: Json, status: Json, kind: Kind = BEARER) -> Json:
    meta = {key: body["metadata"][key] for key in ("name", "uid", "resourceVersion")}
    update = {"apiVersion": kind.api_version, "kind": kind.name, "metadata": meta, "status": status}
    return await client.call("PUT", f"{kind.path(key_of(body))}/status", update)


async def main(status: Json) -> None:
    async with connect() as lister, await lister.login.open_session() as session:
        bodies = iter([{"metadata": item["metadata"]} for item in await lister.items(BEARER.collection())])
        client = BareClient(session, lister.login.server)

        async def work() -> None:
            for body in bodies:
                protected = body if body["metadata"].get("finalizers") else await add_finalizer(client, body)
                await write_status(client, protected, status)

        await asyncio.gather(*(work() for _ in range(16)))


if __name__ == "__main__":
    asyncio.run(main(json.loads(sys.argv[1])))
