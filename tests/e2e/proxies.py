"""Things to put in the way: one before the API server, and one before the BM-SC."""

import asyncio
import contextlib
import ssl

import aiohttp
from aiohttp import web

from mbms_operator.diameter.message import MessageFramer
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.support.address import Address


class ApiProxy:
    def __init__(self, plane):
        self.intercept = None
        """An async function of the request. A response from it is sent in place of the API server's."""
        self.watches = []
        self.writes = []
        self._plane = plane
        self._muted = set()

    @contextlib.asynccontextmanager
    async def running(self):
        folder = self._plane.folder
        ours = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        ours.load_cert_chain(folder / "tls.crt", folder / "tls.key")
        connector = aiohttp.TCPConnector(ssl=ssl.create_default_context(cafile=folder / "ca.crt"), limit=0)
        runner = web.ServerRunner(web.Server(self._handle, handler_cancellation=True), shutdown_timeout=0.1)
        async with aiohttp.ClientSession(connector=connector, auto_decompress=False) as self._session:
            await runner.setup()
            await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=ours).start()
            self.url = f"https://127.0.0.1:{runner.addresses[0][1]}"
            try:
                yield self
            finally:
                await runner.cleanup()

    def mute_watches(self):
        """The open ones deliver nothing more, and never close."""
        self._muted.update(id(response) for _, response in self.watches)

    async def _handle(self, request):
        body = await request.read()
        if self.intercept and (response := await self.intercept(request)) is not None:
            return response
        if request.method != "GET":
            self.writes.append(request.path)
        headers = {
            key: value for key, value in request.headers.items() if key in ("Authorization", "Accept", "Content-Type")
        }
        url = self._plane.server + str(request.rel_url)
        async with self._session.request(
            request.method, url, data=body or None, headers=headers, skip_auto_headers=["Accept-Encoding"]
        ) as upstream:
            response = web.StreamResponse(status=upstream.status, headers={"Content-Type": upstream.content_type})
            await response.prepare(request)
            if "watch" in request.query:
                self.watches.append((request.path, response))
            with contextlib.suppress(ConnectionError):
                async for chunk in upstream.content.iter_any():
                    if id(response) not in self._muted:
                        await response.write(chunk)
        if id(response) in self._muted:
            await asyncio.Event().wait()
        return response


class SilencingProxy:
    """Passes TCP on to a port, like a load balancer that can lose its connections without closing them."""

    def __init__(self, port):
        self._port = port
        self._pumps = []
        self._writers = []

    @contextlib.asynccontextmanager
    async def running(self):
        server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.url = f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        try:
            yield self
        finally:
            server.close()
            self.silence()
            for writer in self._writers:
                writer.transport.abort()

    def silence(self):
        for pump in self._pumps:
            pump.cancel()

    async def _accept(self, from_client, to_client):
        from_server, to_server = await asyncio.open_connection("127.0.0.1", self._port)
        self._writers += [to_client, to_server]
        for reader, writer in ((from_client, to_server), (from_server, to_client)):
            self._pumps.append(asyncio.create_task(self._pump(reader, writer)))

    async def _pump(self, reader, writer):
        with contextlib.suppress(ConnectionError):
            while data := await reader.read(65536):
                writer.write(data)
        writer.close()


class Wire:
    """Passes whole Diameter messages between the operator and a BM-SC."""

    def __init__(self, target):
        self.to_bmsc = self.to_operator = lambda frame, message: frame
        """Each returns the octets to pass on, or raises ConnectionError to break the socket."""
        self.linger = False
        """Keep the BM-SC's side open when the operator's ends."""
        self.heard = []
        self.writers = []
        self._target = target
        self._tasks = []

    @contextlib.asynccontextmanager
    async def running(self):
        server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.address = Address(*server.sockets[0].getsockname())
        try:
            yield self
        finally:
            server.close()
            self.cut()
            for task in self._tasks:
                task.cancel()

    def cut(self):
        for pair in self.writers:
            for writer in pair:
                writer.transport.abort()

    def inject(self, data):
        self.writers[-1][0].write(data)

    async def _accept(self, from_operator, to_operator):
        from_bmsc, to_bmsc = await asyncio.open_connection(*self._target)
        self.writers.append((to_operator, to_bmsc))
        self._tasks.append(asyncio.create_task(self._pump(from_operator, to_bmsc, to_operator, "to_bmsc")))
        self._tasks.append(asyncio.create_task(self._pump(from_bmsc, to_operator, to_bmsc, "to_operator")))

    async def _pump(self, reader, writer, back, direction):
        framer = MessageFramer()
        with contextlib.suppress(ConnectionError):
            while data := await reader.read(65536):
                for frame in framer.feed(data):
                    message = avps.MB2C.decode(frame)
                    if direction == "to_bmsc":
                        self.heard.append(message)
                    writer.write(getattr(self, direction)(frame, message))
        back.close()
        if not self.linger:
            writer.close()
