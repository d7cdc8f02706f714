"""`send` with the stream that its flags define, against a stand-in API server and a UDP socket as the BM-SC."""

import asyncio
import contextlib
import json
import re
import socket

import aiohttp
import pytest

from mbms_operator.lab.processes import ChildProcess
from mbms_operator.mb2.userplane.packets import Encapsulator, payload_of
from mbms_operator.support.address import Address
from tests.tools import CLI, until
from tests.unit.fake_api import serving_one_object

DEFAULT_HEADERS = Encapsulator(Address("192.0.2.1", 5004), Address("233.252.0.1", 5004))


class SendRig:
    """Run `send` for the bearer x, and play the API server, the application and the BM-SC."""

    def __init__(self, api, folder, stack):
        self.api = api
        self._folder = folder
        self._stack = stack
        self.bmsc = self.udp()

    def udp(self, host="127.0.0.1"):
        sock = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET, socket.SOCK_DGRAM)
        self._stack.enter_context(sock)
        sock.bind((host, 0))
        sock.setblocking(False)
        return sock

    def put_on_air(self, port=None, spec=None):
        user_plane = {"address": "127.0.0.1", "port": port or self.bmsc.getsockname()[1]}
        self.api.store({"spec": spec or {}, "status": {"userPlane": user_plane}})

    def take_off_air(self):
        self.api.store({"spec": {}, "status": {}})

    def start(self, *flags, through=()):
        command = [*through, *CLI, "send", "x", f"--kubeconfig={self.api.kubeconfig}", "--http=127.0.0.1:0", *flags]
        self.process = ChildProcess(command, self._folder / "send.log")
        self._stack.callback(self.process.kill)

    async def logged(self, pattern):
        return await until(lambda: re.search(pattern, self.process.log.read_text()), self.process.log.read_text)

    async def exit_code(self):
        await until(lambda: not self.process.is_running)
        return self.process.process.returncode

    async def get(self, path):
        address = (await self.logged(r"/metrics on (\S+)\n"))[1]
        async with aiohttp.request("GET", f"http://{address}{path}") as response:
            return response.status, await response.text()

    async def answers(self, path, status, text="ok"):
        async def matches():
            return await self.get(path) == (status, text + "\n")

        await until(matches, lambda: f"{path} says {text}")

    async def talk(self, *payloads):
        address = Address.parse((await self.logged(r"Taking datagrams on (\S+)\n"))[1])
        application = self.udp(address.host)
        for payload in payloads:
            application.sendto(payload, address)

    async def received(self):
        async with asyncio.timeout(60):
            return await asyncio.get_running_loop().sock_recv(self.bmsc, 65535)

    async def counts(self, at_least):
        """Wait until so many datagrams are accounted for, and return the counters that are not zero."""

        async def read():
            text = (await self.get("/metrics"))[1]
            found = re.findall(r'^mbms_send_(?:(packets)_total|dropped_total{cause="(\w+)"}) (\d+)', text, re.M)
            counts = {sent or cause: int(count) for sent, cause, count in found if int(count)}
            return sum(counts.values()) >= at_least and counts

        return await until(read)


@pytest.fixture
async def send(tmp_path):
    async with serving_one_object(tmp_path) as api:
        with contextlib.ExitStack() as stack:
            yield SendRig(api, tmp_path, stack)


@pytest.mark.parametrize(
    ("flags", "headers"),
    [
        ("--listen=127.0.0.2:0", DEFAULT_HEADERS),
        ("--listen=localhost:0 --intake-address=ignored --feed=ignored", DEFAULT_HEADERS),
        ("--listen=[::1]:0 --group=[ff3e::1]:6", Encapsulator(Address("2001:db8::1", 6), Address("ff3e::1", 6))),
        ("--listen=[::1]:0 --source=192.0.2.9:7", Encapsulator(Address("192.0.2.9", 7), Address("233.252.0.1", 5004))),
    ],
    ids=["the default group", "a host name", "IPv6", "a source"],
)
async def test_listen_takes_any_host_and_wraps_as_the_flags_say(send, flags, headers):
    send.put_on_air()
    send.start(*flags.split())
    await send.answers("/readyz", 200)
    await send.talk(b"speech")
    assert await send.received() == headers.wrap(b"speech")


async def test_a_taken_listen_port_is_an_error_at_start(send):
    port = send.udp().getsockname()[1]
    send.start(f"--listen=127.0.0.1:{port}")
    await send.logged(f"error: cannot listen on 127.0.0.1:{port}: Address already in use")
    assert (await send.exit_code(), send.api.requests) == (1, [])


async def test_a_taken_port_of_a_stream_is_tried_again(send):
    squatter = send.udp()
    address = squatter.getsockname()
    application = send.udp()
    send.put_on_air(spec={"userPlane": {"streams": [{"port": address[1], "group": "233.252.0.1:5004"}]}})
    send.start()
    await send.logged("Cannot listen on .*, and trying again")
    await send.answers("/readyz", 503, "no stream can go out: off_air")
    squatter.close()
    await send.answers("/readyz", 200)
    application.sendto(b"speech", address)
    assert await send.received() == DEFAULT_HEADERS.wrap(b"speech")


@pytest.mark.parametrize("flag", ["--listen=127.0.0.1:0", "--test-pattern"])
async def test_the_flags_replace_the_streams_of_the_spec(send, flag):
    taken = send.udp().getsockname()[1]
    send.put_on_air(spec={"userPlane": {"streams": [{"port": taken, "group": "233.252.0.9:9"}]}})
    send.start(flag)
    await send.answers("/readyz", 200)
    assert "mbms_send_ports_unbound 0.0" in (await send.get("/metrics"))[1]


async def test_listen_counts_drops_from_before_the_first_lookup_and_keeps_its_port_off_air(send):
    send.api.may_answer.clear()
    send.put_on_air()
    send.start("--listen=127.0.0.1:0")
    await send.talk(b"early", bytes(65_480))
    assert await send.counts(2) == {"off_air": 1, "too_large": 1}
    assert (await send.get("/healthz"))[0] == 503
    send.api.may_answer.set()
    await send.answers("/healthz", 200)
    await send.talk(bytes(65_480), bytes(65_479))
    assert payload_of(await send.received()) == bytes(65_479)
    send.take_off_air()
    await send.answers("/readyz", 503, "the bearer is not on air")
    await send.logged("WARNING MbmsBearer default/x is not on air: waiting for it")
    await send.talk(b"late")
    assert await send.counts(5) == {"off_air": 2, "too_large": 2, "packets": 1}
    assert await asyncio.to_thread(send.process.stop) == 0
    await send.logged("Sent 1 packets, and dropped 4")


async def test_listen_reports_a_port_that_the_bm_sc_refuses(send):
    send.bmsc.connect(send.bmsc.getsockname())  # The kernel answers every other sender with an ICMP error.
    send.put_on_air()
    send.start("--listen=127.0.0.1:0")
    await send.logged("INFO +Sending to 127.0.0.1")
    await send.talk(b"speech")
    await send.logged("Cannot send to 127.0.0.1:.*Connection refused")


async def test_listen_is_not_ready_while_no_socket_can_be_connected(send):
    send.put_on_air(port=70_000)
    send.start("--listen=127.0.0.1:0")
    await send.answers("/readyz", 503, "there is no connection to the BM-SC")
    await send.talk(b"speech")
    assert await send.counts(1) == {"no_connection": 1}


async def test_the_test_pattern_is_numbered_and_is_dropped_off_air(send):
    send.take_off_air()
    send.start("--test-pattern", "--rate=50")
    assert (await send.counts(2)).keys() == {"off_air"}
    send.put_on_air()
    await send.answers("/readyz", 200)
    dropped = (await send.counts(2))["off_air"]
    for number in (dropped + 1, dropped + 2):
        assert await send.received() == DEFAULT_HEADERS.wrap(b"mbms-operator test pattern %d\n" % number)
    assert (await send.counts(dropped + 2))["packets"] >= 2


async def test_a_bearer_that_may_not_be_read_is_an_error_at_start(send):
    send.api.refusal = json.dumps({"kind": "Status", "code": 403, "message": "x is forbidden"})
    send.start("--test-pattern")
    await send.logged("error: .*x is forbidden")
    assert await send.exit_code() == 1
