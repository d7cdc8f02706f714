"""Git's own smart HTTP backend, on loopback."""

import asyncio
import contextlib
import subprocess

from aiohttp import web

from mbms_operator.support.address import Address
from mbms_operator.support.http import serve
from tests.tools import tool


@contextlib.asynccontextmanager
async def serve_git(repository):
    """Yields the URL to clone."""

    async def backend(request):
        env = {
            "GIT_PROJECT_ROOT": str(repository.parent),
            "GIT_HTTP_EXPORT_ALL": "1",
            "REQUEST_METHOD": request.method,
            "PATH_INFO": request.path,
            "QUERY_STRING": request.query_string,
            "CONTENT_TYPE": request.content_type,
        }
        command, body = [tool("git"), "http-backend"], await request.read()
        head, _, content = (await asyncio.to_thread(subprocess.check_output, command, input=body, env=env)).partition(
            b"\r\n\r\n"
        )
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        return web.Response(status=int(headers.pop("Status", "200")[:3]), headers=headers, body=content)

    application = web.Application()
    application.router.add_route("*", "/{path:.*}", backend)
    async with serve(application, Address("127.0.0.1", 0)) as address:
        yield f"http://{address}/{repository.name}"
