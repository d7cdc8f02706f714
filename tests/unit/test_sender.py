"""The sender against the lab's MB2-U end, on real sockets."""

import contextlib
import logging
import socket

import aiohttp
import pytest

from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.certificates import CertificateAuthority
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2.userplane.dtls import dtls_context
from mbms_operator.mb2.userplane.packets import Encapsulator
from mbms_operator.mb2.userplane.sender import DropReason, MediaDestination, MediaSender
from mbms_operator.mb2.userplane.udp_listener import UdpListener
from mbms_operator.support import clock
from mbms_operator.support.address import Address
from tests.tools import until
from tests.unit.test_lab import Bench

ENCAPSULATOR = Encapsulator(Address("192.0.2.1", 5004), Address("233.252.0.1", 5004))
PACKET = ENCAPSULATOR.wrap(b"speech")
BMSC = "bmsc.epc.example.net"


@contextlib.asynccontextmanager
async def sending(*hosts, secured, renewal=1000.0):
    issuer = CertificateAuthority("issuer", CertificateAuthority("root"))
    async with run_lab(LabSettings(), credentials=issuer.issue(BMSC)) as lab:
        bench = Bench()
        bench.core = lab.core
        (tmgi,) = bench.ask(allocate=1, now=clock.now()).allocation.tmgis
        bench.bearer(tmgi=tmgi, security=secured)
        (flow,) = lab.core.flows()
        first, *others = (Address(host, flow.port) for host in hosts)
        with contextlib.closing(MediaSender(dtls_context(issuer.issue("gcs.example")), renewal)) as sender:
            sender.aim(MediaDestination(first, secured, BMSC, 1, tuple(others)))
            yield lab, flow, sender


async def more_arrive(flow, sender):
    before = flow.packets
    await until(lambda: sender.send(PACKET) or flow.packets >= before + 3, patience=20)


# No socket can be aimed at a link-local address without its zone. At ::1, nothing listens.
@pytest.mark.parametrize("unreachable", ["fe80::1", "::1"])
@pytest.mark.parametrize("secured", [False, True])
async def test_it_uses_an_address_that_it_can_reach(unreachable, secured):
    async with sending(unreachable, "127.0.0.1", secured=secured) as (_, flow, sender):
        await more_arrive(flow, sender)
        assert sender.dropped <= 1


async def test_media_arrives_again_after_the_far_end_has_lost_its_association(caplog):
    caplog.set_level(logging.INFO)
    async with sending("127.0.0.1", secured=True, renewal=1.0) as (lab, flow, sender):
        await more_arrive(flow, sender)
        async with aiohttp.request("POST", f"http://{lab.control}/restart-media") as response:
            assert response.status == 200
        caplog.clear()
        await more_arrive(flow, sender)
        assert "Renewed the DTLS association" in caplog.text


async def test_renewing_an_association_loses_no_packet(caplog):
    caplog.set_level(logging.INFO)
    async with sending("127.0.0.1", secured=True, renewal=0.1) as (_, flow, sender):
        await until(lambda: sender.send(PACKET) or caplog.text.count("Renewed") >= 5)
        await until(lambda: flow.packets == sender.sent)
        assert sender.dropped == 0


async def test_an_association_stays_in_use_while_no_new_one_can_be_made(caplog):
    async with sending("127.0.0.1", secured=True, renewal=0.1) as (lab, flow, sender):
        await more_arrive(flow, sender)
        lab.core.media._context = dtls_context(CertificateAuthority("another").issue(BMSC), server=True)
        await until(lambda: sender.send(PACKET) or "Cannot renew the DTLS association" in caplog.text)
        await more_arrive(flow, sender)
        assert sender.dropped == 0


async def test_a_udp_listener_wraps_datagrams_for_an_application_that_embeds_the_library():
    async with sending("127.0.0.1", secured=False) as (_, flow, sender):
        listener = UdpListener(Address("127.0.0.1", 0), ENCAPSULATOR, sender)
        with contextlib.closing(listener), socket.socket(type=socket.SOCK_DGRAM) as application:
            with pytest.raises(OSError, match=f"cannot listen on {listener.address}: Address already in use"):
                UdpListener(listener.address, ENCAPSULATOR, sender)
            application.sendto(bytes(ENCAPSULATOR.largest_payload + 1), listener.address)
            application.sendto(b"speech", listener.address)
            await until(lambda: flow.packets)
        assert (flow.last_destination, flow.octets) == ("233.252.0.1:5004", len(PACKET))
        assert +sender.drops == {DropReason.TOO_LARGE: 1}
