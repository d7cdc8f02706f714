"""The state machine of a Diameter connection, driven by hand with no sockets and no clock."""

import pytest

from mbms_operator.diameter import base, formats
from mbms_operator.diameter.application import Application, LocalNode
from mbms_operator.diameter.avp import Avp
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.diameter.errors import ResultCode
from mbms_operator.diameter.message import ERROR_BIT, Header, Message
from mbms_operator.diameter.peer import Peer, PeerState
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import envelope

PROXY_HOST = Avp("Proxy-Host", 280, formats.IDENTITY).encode("proxy.example")
PROXY_STATE = Avp("Proxy-State", 33, formats.OCTETS).encode(b"\1")
PROXY = PROXY_HOST + PROXY_STATE


def peer(host, application=avps.MB2C, **options):
    return Peer(LocalNode(host, "example", application, state_id=7), "127.0.0.1", 0.0, **options)


def pass_on(source, sink, now=0.0):
    """Deliver the source's queued messages to the sink, and return them decoded."""
    frames = source.outgoing
    source.outgoing = []
    sink.receive(b"".join(frames), now)
    return [avps.MB2C.decode(frame) for frame in frames]


def connected(**options):
    """Return a client and a server that have exchanged their capabilities."""
    client = peer("client", initiator=True, **options)
    server = peer("server", initiator=False)
    pass_on(client, server)
    pass_on(server, client)
    return client, server


def notification(server, extra=b""):
    """Return the header and the body of a GNR that has passed two proxies, with `extra` octets at its end."""
    addressing = server.node.origin() | envelope(server.node, "example", "client")
    header = Header(0xC0, avps.GCS_NOTIFICATION.code, avps.APPLICATION_ID, 5, 6)
    body = avps.GCS_NOTIFICATION.request.encode(addressing | {base.PROXY_INFO: [PROXY, PROXY + PROXY]})
    return header, body + extra


def test_capabilities_advertise_mb2c_as_6_1_3_asks():
    fields = avps.MB2C.decode(peer("client", initiator=True).outgoing[0]).fields
    assert fields[base.VENDOR_SPECIFIC_APPLICATION_ID] == [
        {base.VENDOR_ID: [10415], base.AUTH_APPLICATION_ID: 16777335}
    ]
    assert fields[base.SUPPORTED_VENDOR_ID] == [10415]
    assert (fields[base.VENDOR_ID], fields[base.HOST_IP_ADDRESS], fields[base.ORIGIN_STATE_ID]) == (0, ["127.0.0.1"], 7)


def test_a_peer_without_the_application_is_turned_away():
    client = peer("client", Application(4, 10415), initiator=True)
    server = peer("server", initiator=False)
    pass_on(client, server)
    pass_on(server, client)
    assert (client.state, server.state) == (PeerState.CLOSED, PeerState.CLOSED)
    assert "NO_COMMON_APPLICATION" in client.close_reason


def test_the_watchdog_asks_then_suspects_then_closes():
    client, _ = connected()
    states = []
    now = 0
    for _ in range(3):
        assert 28 <= client.deadline - now <= 32
        now = client.deadline
        client.expire(now)
        states.append(client.state)
    assert states == [PeerState.OKAY, PeerState.SUSPECT, PeerState.CLOSED]
    assert [avps.MB2C.decode(frame).command for frame in client.outgoing] == [base.DEVICE_WATCHDOG]


def test_a_late_watchdog_answer_ends_the_suspicion():
    client, server = connected()
    client.expire(client.deadline)
    client.expire(client.deadline)
    pass_on(client, server, 70)
    pass_on(server, client, 70)
    assert client.state is PeerState.OKAY


def test_after_a_failure_three_watchdogs_precede_traffic():
    client, server = connected(after_failure=True)
    assert len(pass_on(client, server)) == 3
    for answer in server.outgoing:
        assert client.state is PeerState.REOPEN
        client.receive(answer, 0)
    assert client.state is PeerState.OKAY


@pytest.mark.parametrize("cause", DisconnectCause)
def test_a_disconnect_is_answered(cause):
    client, server = connected()
    server.disconnect(cause, 0)
    pass_on(server, client)
    (answer,) = pass_on(client, server)
    assert (answer.command, answer.fields[base.RESULT_CODE]) == (base.DISCONNECT_PEER, 2001)
    assert (client.state, server.state, client.disconnect_cause) == (PeerState.CLOSED, PeerState.CLOSED, cause)


def test_a_dpr_is_answered_once_the_answers_behind_it_are_in_or_patience_ends():
    client, server = connected()
    client.awaits_answers = True
    server.disconnect(DisconnectCause.REBOOTING, 0)
    pass_on(server, client)
    assert (client.state, client.outgoing) == (PeerState.DRAINING, [])
    client.expire(5)
    assert client.state is PeerState.DRAINING
    assert [message.command for message in pass_on(client, server)] == [base.DISCONNECT_PEER]
    client.expire(10)
    assert (client.state, client.outgoing) == (PeerState.CLOSED, [])


def test_capabilities_list_every_local_address():
    cer = peer("client", initiator=True, other_addresses=["192.0.2.1", "127.0.0.1"]).outgoing[0]
    assert avps.MB2C.decode(cer).fields[base.HOST_IP_ADDRESS] == ["127.0.0.1", "192.0.2.1"]


def test_an_answer_echoes_session_and_proxy_info_and_keeps_no_state():
    client, server = connected()
    header, body = notification(server)
    client.receive(header.pack(body), 0)
    request = next(event for event in client.events if isinstance(event, Message))
    client.answer(request, ResultCode.SUCCESS)
    answer = avps.MB2C.decode(client.outgoing[0])
    assert answer.header == header._replace(flags=0x40)
    assert answer.fields[base.PROXY_INFO] == [PROXY, PROXY + PROXY]
    assert answer.fields[base.SESSION_ID] == request.fields[base.SESSION_ID]
    assert answer.fields[base.AUTH_SESSION_STATE] == 1


@pytest.mark.parametrize(
    ("change", "extra", "code"),
    [
        ({}, Avp("Unknown", 4242, formats.OCTETS).encode(b"x"), ResultCode.AVP_UNSUPPORTED),
        ({}, avps.EVENT_NOTIFICATION.wrap(b""), ResultCode.MISSING_AVP),
        ({}, base.ROUTE_RECORD.wrap(b"a\nb"), ResultCode.INVALID_AVP_VALUE),
        ({"code": 999}, b"", ResultCode.COMMAND_UNSUPPORTED),
        ({"application": 4}, b"", ResultCode.APPLICATION_UNSUPPORTED),
        ({"flags": 0xE0}, b"", ResultCode.INVALID_HDR_BITS),
    ],
)
def test_a_bad_request_gets_an_error_answer_and_the_connection_lives(change, extra, code):
    client, server = connected()
    header, body = notification(server, extra)
    client.receive(header._replace(**change).pack(body), 0)
    (frame,) = client.outgoing
    fields = base.ERROR_ANSWER.decode(frame[20:], avps.MB2C.known)
    assert (fields[base.RESULT_CODE], bool(frame[4] & ERROR_BIT)) == (code, code < 4000)
    assert fields[base.SESSION_ID].startswith("server;")
    assert fields[base.PROXY_INFO] == [PROXY, PROXY + PROXY]
    assert (base.FAILED_AVP in fields, client.state) == (bool(extra), PeerState.OKAY)


def test_traffic_before_capabilities_closes_the_connection():
    server = peer("server", initiator=False)
    header, body = notification(server)
    server.receive(header.pack(body), 0)
    assert server.state is PeerState.CLOSED
    assert not any(isinstance(event, Message) for event in server.events)
