import asyncio
import dataclasses
import socket
from datetime import timedelta

import pytest

from mbms_operator.api.kinds import BMSC
from mbms_operator.diameter import base
from mbms_operator.diameter.message import ERROR_BIT
from mbms_operator.diameter.transport import Transport
from mbms_operator.lab.certificates import CertificateAuthority
from mbms_operator.lab.processes import free_ports
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support.address import Address
from tests.e2e.proxies import Wire
from tests.e2e.rig import ORIGIN, peer
from tests.tools import until

BMSC_HOST = "bmsc.epc.example.net"


async def over_tls(rig, server, client, **more):
    lab = await rig.start_lab(transport=Transport.TLS, credentials=server)
    if client:
        await rig.put_secret("mb2c", client)
    await rig.add_bmsc(peers=[{"address": "localhost", "port": lab.address.port, **more}], tls={"secretName": "mb2c"})
    rig.start_operator()
    await rig.add_bearer("x")


async def test_tls_waits_for_its_secret_and_follows_its_rotation_without_costing_a_bearer(rig):
    authority = CertificateAuthority()
    await over_tls(rig, authority.issue(BMSC_HOST), None, host=BMSC_HOST)
    await rig.reaches("default", "TlsSecretInvalid", BMSC)
    await rig.put_secret("mb2c", authority.issue(ORIGIN))
    flow = await rig.on_air("x")

    def presented():
        connections = [it for it in rig.lab.server.connections if it.is_open]
        return [name for it in connections for _, name in it.transport.get_extra_info("peercert")["subjectAltName"]]

    await rig.put_secret("mb2c", authority.issue(ORIGIN, valid_for=timedelta(days=-1)))
    await rig.reaches("default", "TlsRotationFailed", BMSC, type="CredentialsValid")
    assert presented() == [ORIGIN]
    await rig.put_secret("mb2c", authority.issue(ORIGIN, "rotated.example.org"))
    await until(lambda: "rotated.example.org" in presented())
    await rig.edit("x", area={"serviceAreas": [2]})
    assert await rig.on_air("x") is flow


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("authority", "certificate"),
        ("name", f"names other.example.net, not {BMSC_HOST}"),
        ("expired", "certificate has expired"),
        ("pinned", "not pinned.example.net"),
    ],
)
async def test_tls_refuses_a_wrong_certificate(rig, fault, said):
    authority = CertificateAuthority()
    issuer = CertificateAuthority("another") if fault == "authority" else authority
    name = "other.example.net" if fault == "name" else BMSC_HOST
    server = issuer.issue(name, valid_for=timedelta(days=-1 if fault == "expired" else 1))
    await over_tls(
        rig, server, authority.issue(ORIGIN), **({"host": "pinned.example.net"} if fault == "pinned" else {})
    )
    status = await rig.reaches("default", "TlsFailed" if fault != "pinned" else "CapabilitiesRejected", BMSC)
    assert (said in condition(status, "Ready")["message"], rig.lab.server.requests) == (True, {})


async def test_tls_never_falls_back_to_clear_text(rig):
    first_octets = []

    async def listen(reader, writer):
        first_octets.append(await reader.read(1))
        writer.close()

    server = await asyncio.start_server(listen, "127.0.0.1", 0)
    rig.stack.callback(server.close)
    await rig.put_secret("mb2c", CertificateAuthority().issue(ORIGIN))
    await rig.add_bmsc(peers=[peer(server.sockets[0].getsockname()[1], transport="TLS")], tls={"secretName": "mb2c"})
    rig.start_operator()
    await until(lambda: len(first_octets) >= 3)
    assert set(first_octets) == {b"\x16"}


async def test_an_issuing_ca_is_trusted_without_its_root_and_its_siblings_are_not(rig):
    root = CertificateAuthority("root")
    issuer, sibling = CertificateAuthority("issuer", root), CertificateAuthority("sibling", root)
    await over_tls(rig, issuer.issue(BMSC_HOST), dataclasses.replace(issuer.issue(ORIGIN), authority=sibling.pem))
    await rig.reaches("default", "TlsFailed", BMSC)
    await rig.put_secret("mb2c", issuer.issue(ORIGIN))
    await rig.on_air("x")


async def test_we_dial_from_the_source_that_a_peer_sets_again_and_again(rig):
    authority, (port,) = CertificateAuthority(), free_ports(1)
    await over_tls(rig, authority.issue(BMSC_HOST), authority.issue(ORIGIN), sourceAddress="127.0.0.9", sourcePort=port)
    flow = await rig.on_air("x")

    def dialled(name):
        transports = (it.transport for it in rig.lab.server.connections if it.is_open)
        return [it.get_extra_info("peername") for it in transports if name in str(it.get_extra_info("peercert"))]

    assert dialled(ORIGIN) == [("127.0.0.9", port)]
    await rig.put_secret("mb2c", authority.issue(ORIGIN, "rotated.example.org"))
    assert await until(lambda: dialled("rotated"), patience=30) == [("127.0.0.9", port)]
    assert await rig.on_air("x") is flow
    await rig.edit("default", BMSC, peers=[peer(rig.lab.address.port, transport="TLS", sourceAddress="192.0.2.77")])
    status = await rig.reaches("default", "ConnectionFailed", BMSC)
    assert "the source 192.0.2.77:0 cannot be used here" in condition(status, "Ready")["message"]


async def test_ipv6(rig):
    lab = await rig.start_lab(address=Address("::1", 0))
    await rig.add_bmsc(peers=[peer(lab.address.port, "::1")])
    rig.start_operator()
    await rig.add_bearer("x")
    await rig.on_air("x")
    assert (await rig.status("default", BMSC))["peers"][0]["address"] == f"[::1]:{lab.address.port}"


async def test_sctp_works_or_a_condition_says_that_the_kernel_lacks_it(rig):
    try:
        socket.socket(socket.AF_INET, socket.SOCK_STREAM, 132).close()
        port, reason = (await rig.start_lab(transport=Transport.SCTP)).address.port, "Connected"
    except OSError:
        port, reason = 1, "SctpUnavailable"
    await rig.add_bmsc(peers=[peer(port, transport="SCTP")])
    rig.start_operator()
    await rig.reaches("default", reason, BMSC)


def starts(wire):
    requests = (request for message in wire.heard for request in message.fields.get(avps.BEARER_REQUEST, ()))
    return sum(request[avps.INDICATION] == 0 for request in requests)


def agent(name, change=None):
    """Makes a wire look like a relay of that name, which may change the BM-SC's answers."""

    def to_operator(frame, message):
        if message.header.code == 257:
            message.fields.update({base.ORIGIN_HOST: name, base.AUTH_APPLICATION_ID: [base.RELAY_APPLICATION]})
        elif change and message.command is avps.GCS_ACTION:
            message.fields.update(change)
        else:
            return frame
        return message.header.pack(message.command.answer.encode(message.fields))

    return to_operator


async def two_relays(rig):
    lab = await rig.start_lab()
    wires = [await rig.stack.enter_async_context(Wire(lab.address).running()) for _ in range(2)]
    for wire, name in zip(wires, ("first", "second"), strict=True):
        wire.to_operator = agent(f"{name}.example.net")
    await rig.add_bmsc(peers=[peer(wire.address.port) for wire in wires])
    rig.start_operator()
    await both_connected(rig)
    return wires


async def both_connected(rig):
    async def connected():
        return [it["connected"] for it in (await rig.status("default", BMSC)).get("peers", ())] == [True, True]

    await until(connected)
    await rig.more_requests("heartbeat", 2)


async def test_fail_over_doubles_no_start_and_traffic_fails_back(rig):
    first, second = await two_relays(rig)
    healthy = first.to_operator

    def die_before_the_answer(frame, message):
        if avps.BEARER_RESPONSE in message.fields or message.header.code == 257:
            raise ConnectionError
        return frame

    first.to_operator = die_before_the_answer
    await rig.add_bearer("x")
    await rig.settled(1)
    assert (starts(first), starts(second)) == (1, 1)
    first.to_operator = healthy
    await both_connected(rig)
    await rig.add_bearer("y")
    await rig.settled(2)
    assert (starts(first), starts(second)) == (2, 1)


async def test_a_heavily_loaded_peer_is_passed_over(rig):
    first, second = await two_relays(rig)
    report = {base.LOAD_TYPE: 1, base.LOAD_VALUE: 3277, base.SOURCE_ID: "first.example.net"}
    first.to_operator = agent("first.example.net", {base.LOAD: [report]})
    await rig.more_requests("heartbeat", 2)
    await rig.add_bearer("x")
    await rig.settled(1)
    assert (starts(first), starts(second), (await rig.status("default", BMSC))["peers"][0]["loadPercent"]) == (0, 1, 95)


async def test_a_redirect_is_followed_to_a_configured_peer_and_to_no_other(rig):
    first, second = await two_relays(rig)
    stranger = await rig.stack.enter_async_context(Wire(rig.lab.address).running())

    def redirecting(uri):
        def to_bmsc(frame, message):
            if message.command is not avps.GCS_ACTION:
                return frame
            fields = {base.ORIGIN_HOST: "first.example.net", base.ORIGIN_REALM: "example.net", base.RESULT_CODE: 3006}
            answer = base.ERROR_ANSWER.encode(fields | {base.REDIRECT_HOST: [uri]})
            first.inject(message.header._replace(flags=ERROR_BIT).pack(answer))
            return b""

        return to_bmsc

    passing = first.to_bmsc
    first.to_bmsc = redirecting("aaa://second.example.net:3868;transport=tcp")
    await rig.add_bearer("x")
    await rig.settled(1)
    assert (starts(first), starts(second)) == (1, 1)
    first.to_bmsc = passing
    await rig.edit("default", BMSC, peers=[peer(first.address.port), peer(second.address.port, "localhost.")])
    await until(lambda: len(second.writers) == 2)
    await both_connected(rig)
    first.to_bmsc = redirecting("aaa://localhost")
    await rig.add_bearer("y")
    await rig.settled(2)
    assert starts(second) == 2
    first.to_bmsc = redirecting(f"aaa://localhost:{stranger.address.port}")
    await rig.edit("default", BMSC, peers=[peer(first.address.port)])
    await rig.reaches("default", "RedirectRefused", BMSC)
    assert not stranger.writers
