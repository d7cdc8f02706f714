"""A stand-in API server that holds one object named x, for tests of commands that need no control plane."""

import asyncio
import contextlib
import json

from aiohttp import web

from mbms_operator.support.address import Address
from mbms_operator.support.http import serve


class OneObjectApi:
    """Answer every request with the one object, and report its changes to every watch."""

    def __init__(self, kubeconfig):
        self.kubeconfig = kubeconfig
        self.requests = []
        """The method and the connection of each request."""
        self.refusal = None
        """If this is set, it is the body of a 403 that every request gets."""
        self.may_answer = asyncio.Event()
        self.may_answer.set()
        self._versions = []
        self._changed = asyncio.Event()

    def store(self, body):
        self._versions.append(body | {"metadata": {"name": "x", "resourceVersion": str(len(self._versions) + 1)}})
        self._changed.set()
        self._changed = asyncio.Event()

    async def answer(self, request):
        self.requests.append((request.method, request.transport))
        await self.may_answer.wait()
        if self.refusal:
            return web.json_response(text=self.refusal, status=403)
        if "watch" not in request.query:
            return web.json_response(self._versions[-1])
        response = web.StreamResponse()
        await response.prepare(request)
        version = int(request.query["resourceVersion"])
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(int(request.query["timeoutSeconds"])):
                while True:
                    if version == len(self._versions):
                        await self._changed.wait()
                    event = {"type": "MODIFIED", "object": self._versions[version]}
                    await response.write(json.dumps(event).encode() + b"\n")
                    version += 1
        return response


@contextlib.asynccontextmanager
async def serving_one_object(folder):
    api = OneObjectApi(folder / "kubeconfig")
    application = web.Application()
    application.router.add_route("*", "/{path:.*}", api.answer)
    async with serve(application, Address("127.0.0.1", 0)) as address:
        config = {
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": "default"}}],
            "clusters": [{"name": "test", "cluster": {"server": f"http://{address}"}}],
            "users": [{"name": "test", "user": {}}],
        }
        api.kubeconfig.write_text(json.dumps(config))
        yield api
