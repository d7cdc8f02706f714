"""These tests check single claims of docs/conformance.md that need no operator."""

import asyncio
import contextlib
import socket
import struct

import pytest

from mbms_operator.diameter import base
from mbms_operator.diameter.avp import Grammar
from mbms_operator.diameter.errors import DiameterError, ResultCode
from mbms_operator.diameter.formats import ADDRESS, TIME, UNSIGNED32
from mbms_operator.diameter.message import PROXIABLE_BIT, REQUEST_BIT, Header
from mbms_operator.diameter.peer import PeerState
from mbms_operator.diameter.transport import Endpoint, Transport, connect_socket
from mbms_operator.lab.certificates import CertificateAuthority
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import envelope
from mbms_operator.mb2.results import BEARER_PROBLEMS, explain
from mbms_operator.mb2.userplane.dtls import DtlsSession, dtls_context
from mbms_operator.mb2.userplane.sender import DropReason, MediaDestination, MediaSender
from mbms_operator.support.address import Address
from mbms_operator.support.udp import bind_udp
from tests.unit.fake_sctp import payload_protocols
from tests.unit.test_peer import pass_on, peer


async def test_diameter_asks_sctp_for_the_payload_protocol_46(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        asked = payload_protocols(monkeypatch)
        (await connect_socket(Endpoint(Address(*listener.getsockname()), Transport.SCTP))).close()
    assert asked == [46]


# This is table 6.4.1-1 of TS 29.468 v14.5.0. The last AVP is an OctetString there, as the page's deviation says.
AVPS = (
    ("BMSC-Address", 3500, ADDRESS, "MV"),
    ("BMSC-Port", 3501, UNSIGNED32, "MV"),
    ("MBMS-Bearer-Event", 3502, UNSIGNED32, "MV"),
    ("MBMS-Bearer-Event-Notification", 3503, Grammar, "MV"),
    ("MBMS-Bearer-Request", 3504, Grammar, "MV"),
    ("MBMS-Bearer-Response", 3505, Grammar, "MV"),
    ("MBMS-Bearer-Result", 3506, UNSIGNED32, "MV"),
    ("MBMS-Start-Time", 3507, TIME, "MV"),
    ("Radio-Frequency", 3508, UNSIGNED32, "MV"),
    ("TMGI-Allocation-Request", 3509, Grammar, "MV"),
    ("TMGI-Allocation-Response", 3510, Grammar, "MV"),
    ("TMGI-Allocation-Result", 3511, UNSIGNED32, "MV"),
    ("TMGI-Deallocation-Request", 3512, Grammar, "MV"),
    ("TMGI-Deallocation-Response", 3513, Grammar, "MV"),
    ("TMGI-Deallocation-Result", 3514, UNSIGNED32, "MV"),
    ("TMGI-Expiry", 3515, Grammar, "MV"),
    ("TMGI-Number", 3516, UNSIGNED32, "MV"),
    ("MB2U-Security", 3517, UNSIGNED32, "MV"),
    ("Local-M1-Information", 3518, Grammar, "V"),
    ("Local-MB2-U-Information", 3519, Grammar, "V"),
    ("MBMS-eNB-IP-Multicast-Address", 3520, ADDRESS, "V"),
    ("MBMS-eNB-IPv6-Multicast-Address", 3521, ADDRESS, "V"),
    ("MBMS-GW-SSM-IP-Address", 3522, ADDRESS, "V"),
    ("MBMS-GW-SSM-IPv6-Address", 3523, ADDRESS, "V"),
    ("Common-Tunnel-Endpoint-Identifier", 3524, UNSIGNED32, "V"),
)


@pytest.mark.parametrize(("name", "code", "kind", "flags"), AVPS, ids=[name for name, *_ in AVPS])
def test_each_avp_has_the_code_the_type_and_the_flags_of_the_clauses_table(name, code, kind, flags):
    (avp,) = (avp for avp in avps.MB2C.known.values() if avp.name == name)
    assert avp.wrap(b"") == struct.pack("!IB3sI", code, 0xC0 if flags == "MV" else 0x80, (12).to_bytes(3), 10415)
    assert isinstance(avp.content, Grammar) if kind is Grammar else avp.content is kind


def test_a_cea_advertises_mb2c_too():
    client, server = peer("client", initiator=True), peer("server", initiator=False)
    pass_on(client, server)
    (cea,) = pass_on(server, client)
    offer = {base.VENDOR_ID: [10415], base.AUTH_APPLICATION_ID: 16777335}
    assert (cea.fields[base.VENDOR_SPECIFIC_APPLICATION_ID], cea.fields[base.SUPPORTED_VENDOR_ID]) == ([offer], [10415])


def test_a_peer_that_only_relays_is_accepted():
    client, relay = peer("client", initiator=True), peer("relay", initiator=False)
    relay.node.is_relay = True
    pass_on(client, relay)
    (cea,) = pass_on(relay, client)
    assert (cea.fields[base.AUTH_APPLICATION_ID], base.VENDOR_SPECIFIC_APPLICATION_ID in cea.fields) == (
        [0xFFFFFFFF],
        False,
    )
    assert client.state is PeerState.OKAY


@pytest.mark.parametrize(
    ("bit", "reason"),
    [
        (1, "AuthorizationRejected"),
        (2, "ResourcesExceeded"),
        (3, "UnknownTmgi"),
        (4, "TmgiNotInUse"),
        (5, "OverlappingArea"),
        (6, "UnknownFlow"),
        (7, "QosRejected"),
        (8, "UnknownServiceArea"),
        (9, "ServiceAreaRejected"),
        (10, "StartTimeRejected"),
        (11, "InvalidCombination"),
        (12, "SystemError"),
    ],
)
def test_each_bit_of_a_bearer_result_has_its_reason_whatever_else_is_set(bit, reason):
    assert [explain(1 << bit | other, BEARER_PROBLEMS).reason for other in (0, 1 << 31)] == [reason, reason]


@pytest.mark.parametrize(
    ("command", "flags", "required"),
    [
        (avps.GCS_ACTION, REQUEST_BIT, base.DESTINATION_REALM),
        (avps.GCS_ACTION, 0, base.ORIGIN_HOST),
        (avps.GCS_NOTIFICATION, REQUEST_BIT, base.DESTINATION_HOST),
        (avps.GCS_NOTIFICATION, 0, base.ORIGIN_HOST),
    ],
    ids=["GAR", "GAA", "GNR", "GNA"],
)
def test_a_command_must_have_a_required_avp_exactly_once(command, flags, required):
    node = peer("client", initiator=True).node
    header = Header(flags | PROXIABLE_BIT, command.code, avps.APPLICATION_ID, 1, 1)
    fields = node.origin() | envelope(node, "example", "other")
    others = b"".join(avp.encode(value) for avp, value in fields.items() if avp is not required)
    once = required.encode(fields[required])
    assert avps.MB2C.decode(header.pack(others + once)).fields[required] == fields[required]
    for body, code in ((others, ResultCode.MISSING_AVP), (others + 2 * once, ResultCode.AVP_OCCURS_TOO_MANY_TIMES)):
        with pytest.raises(DiameterError) as caught:
            avps.MB2C.decode(header.pack(body))
        assert caught.value.code == code


def test_the_sidecar_offers_dtls_1_2():
    (hello,) = DtlsSession(dtls_context(CertificateAuthority().issue("sidecar.example"))).outgoing()
    # The client's version follows the record's header of 13 octets and the handshake's header of 12.
    assert struct.unpack_from("!H", hello, 25) == (0xFEFD,)


async def test_media_goes_to_the_port_of_the_moment_and_is_protected_as_decided():
    keys = dtls_context(CertificateAuthority().issue("sidecar.example"))
    with contextlib.ExitStack() as stack:
        keyed, keyless = (stack.enter_context(contextlib.closing(MediaSender(context))) for context in (keys, None))

        def send_to_a_new_port(sender, dtls):
            port = stack.enter_context(bind_udp(Address("127.0.0.1", 0)))
            sender.aim(MediaDestination(Address(*port.getsockname()), dtls, None, 1))
            sender.send(b"speech")
            return port

        async def first_datagram(port):
            return await asyncio.wait_for(asyncio.get_running_loop().sock_recv(port, 2048), 20)

        for _ in range(2):
            assert await first_datagram(send_to_a_new_port(keyed, dtls=False)) == b"speech"
        assert DtlsSession.is_record(await first_datagram(send_to_a_new_port(keyed, dtls=True)))
        keyed.aim(None)
        assert keyed.obstacle is DropReason.OFF_AIR
        send_to_a_new_port(keyless, dtls=True)
        assert (keyless.sent, keyless.dropped) == (0, 1)
