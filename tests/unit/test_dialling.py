"""Each way to name and reach a peer, in combination with each of its other settings."""

import asyncio
import contextlib
import itertools
import socket
import subprocess
from pathlib import Path

import pytest

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.diameter import base
from mbms_operator.diameter.message import MessageFramer
from mbms_operator.diameter.transport import Endpoint, Transport, dial, server_name
from mbms_operator.lab.certificates import CertificateAuthority, save
from mbms_operator.lab.processes import free_ports
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.probe.peer_probe import PeerProbe
from mbms_operator.support import resolver
from mbms_operator.support.address import Address
from tests.manifests import bmsc
from tests.tools import tool

AUTHORITY = CertificateAuthority()
HOST = "bmsc.epc.example.net"
BEYOND_THE_NAT = ["198.51.100.7", "2001:db8::7"]


@pytest.mark.parametrize("address", ["127.0.0.1", "::1", "localhost", "localhost.", "LocalHost."])
@pytest.mark.parametrize("transport", ["TCP", "TLS"])
async def test_the_first_message_arrives_as_the_settings_say(address, transport):
    loopback = "::1" if ":" in address else "127.0.0.1"
    sni_names = []
    arrivals = asyncio.Queue()
    tls = AUTHORITY.issue(HOST).context(server=True)
    tls.sni_callback = lambda _, name, __: sni_names.append(name)

    async def accept(reader, writer):
        framer = MessageFramer()
        frames = []
        with contextlib.closing(writer):
            while not frames and (data := await reader.read(4096)):
                frames = list(framer.feed(data))
            arrivals.put_nowait((writer.get_extra_info("peername")[:2], avps.MB2C.decode(frames[0]).fields))

    async with await asyncio.start_server(accept, loopback, 0, ssl=tls if transport == "TLS" else None) as server:
        for pinned, has_address, has_port, is_behind_nat in itertools.product((False, True), repeat=4):
            source = Address("127.0.0.9" if has_address and loopback != "::1" else loopback, free_ports(1)[0])
            peer = {
                "address": address,
                "port": server.sockets[0].getsockname()[1],
                "transport": transport,
                "host": HOST if pinned else None,
                "sourceAddress": source.host if has_address else None,
                "sourcePort": source.port if has_port else None,
                "hostIpAddresses": BEYOND_THE_NAT if is_behind_nat else None,
            }
            settings = BmscSpec.model_validate(bmsc(peers=[peer], tls={"secretName": "s"})["spec"]).link_settings()
            probe = PeerProbe(settings, settings.peers[0], AUTHORITY.issue("us").context())
            steps = [step async for step in probe.steps()]
            assert [step.passed for step in steps] == [True, False], (peer, steps)
            (host, port), cer = await arrivals.get()
            assert (host, port if has_port else source.port) == source
            assert cer[base.HOST_IP_ADDRESS] == (BEYOND_THE_NAT if is_behind_nat else [source.host])
            if transport == "TLS":
                name = sni_names.pop()
                dialled_name = None if address == loopback else "localhost"  # SNI cannot carry an IP address.
                assert (name and name.lower()) == (HOST if pinned else dialled_name)


def test_a_name_that_sni_cannot_carry_is_left_out():
    assert server_name(Endpoint(Address("bmsc.example.net.", 1), host=f"{'x' * 64}.example.net")) == "bmsc.example.net"
    assert server_name(Endpoint(Address("a..b", 1))) == ""


async def test_erlangs_tls_takes_a_peer_that_is_named_with_a_final_dot(tmp_path):
    files = save(AUTHORITY.issue("localhost"), tmp_path)
    command = (tool("escript"), Path(__file__).with_name("tls_server.escript"), files / "tls.crt", files / "tls.key")
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = Address("localhost.", int(await asyncio.to_thread(server.stdout.readline)))
            await dial(Endpoint(address, Transport.TLS), AUTHORITY.issue("us").context(), asyncio.Protocol)
            assert '{sni_hostname,"localhost"}' in await asyncio.to_thread(server.stdout.readline)
        finally:
            server.kill()


async def test_the_final_dot_goes_to_dns_unless_the_hosts_file_has_the_name(tmp_path, monkeypatch):
    asked = []

    def getaddrinfo(host, *_):
        asked.append(host)
        return []

    hosts = tmp_path / "hosts"
    hosts.write_text("192.0.2.1 a.example.net Alias.example.net # b.example.net\n")
    monkeypatch.setattr(resolver, "HOSTS_FILE", hosts)
    monkeypatch.setattr(socket, "getaddrinfo", getaddrinfo)
    for name in ("alias.example.net.", "b.example.net."):
        await resolver.resolve(Address(name, 1))
    assert asked == ["alias.example.net", "b.example.net."]


async def test_a_silent_address_does_not_hold_up_the_next_one_when_a_source_is_set(monkeypatch):
    accepted = asyncio.Event()

    def accept(_, writer):
        accepted.set()
        writer.close()

    async with await asyncio.start_server(accept, "127.0.0.1", 0) as server:
        # A listener whose queue is full drops further SYNs, as a firewall does.
        with (
            socket.create_server(("127.0.0.1", 0), backlog=0) as silent,
            socket.create_connection(silent.getsockname()),
        ):
            addresses = [listener.getsockname() for listener in (silent, *server.sockets)]
            found = [(socket.AF_INET, socket.SOCK_STREAM, socket.IPPROTO_TCP, "", address) for address in addresses]
            monkeypatch.setattr(socket, "getaddrinfo", lambda *_: found)
            endpoint = Endpoint(Address("bmsc.test", 1), source=Address("127.0.0.9", 0))
            async with asyncio.timeout(30):
                await dial(endpoint, None, asyncio.Protocol)
                await accepted.wait()
