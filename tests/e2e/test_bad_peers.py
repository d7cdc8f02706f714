import pytest

from mbms_operator.api.kinds import BMSC
from mbms_operator.diameter import base
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.diameter.message import Header
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.messages import GcsNotificationRequest, envelope
from tests.e2e.proxies import Wire
from tests.e2e.rig import ORIGIN
from tests.tools import until


@pytest.fixture
async def wire(rig):
    """Between the operator and the lab, with the bearer "steady" on air. It must still be, at the end."""
    lab = await rig.start_lab({"reuseIdentifiers": True})
    made = await rig.stack.enter_async_context(Wire(lab.address).running())
    await rig.add_bmsc(port=made.address.port, timers={"watchdog": "2s"})
    operator = rig.start_operator()
    await rig.add_bearer("steady")
    flow = await rig.on_air("steady")
    yield made
    await rig.reaches("default", "Connected", BMSC)
    assert (await rig.on_air("steady"), (await operator.get("/healthz"))[0]) == (flow, 200)


def encoded(message):
    return message.header.pack(message.command.answer.encode(message.fields))


async def test_a_peer_that_goes_mute(rig, wire):
    wire.to_operator = lambda *_: b""
    await rig.add_bearer("x")
    await until(lambda: len(wire.writers) > 1)
    wire.to_operator = lambda frame, _: frame
    await rig.settled(2)


async def test_a_socket_that_breaks_during_each_kind_of_write(rig, wire):
    broken = set()

    def break_once(frame, message):
        requests = message.fields.get(avps.BEARER_REQUEST, [{}])
        kind = message.header[:2], requests[0].get(avps.INDICATION), avps.DEALLOCATION_REQUEST in message.fields
        kind += (message.fields.get(avps.ALLOCATION_REQUEST, {}).get(avps.TMGI_NUMBER),)
        if kind not in broken:
            broken.add(kind)
            wire.writers[-1][1].write(frame[: len(frame) // 2])
            raise ConnectionError
        return frame

    wire.to_bmsc = break_once
    await rig.add_bearer("x")
    await rig.settled(2)
    await rig.delete("x")
    await rig.settled(1)
    # An allocation whose answer went with a broken socket leaves a TMGI that we never learn of.
    used = {it[avps.TMGI] for message in wire.heard for it in message.fields.get(avps.BEARER_REQUEST, ())}
    await until(lambda: len(used & rig.lab.core.leases.keys()) == 1)
    assert len(used) > 2
    await until(lambda: {kind[1] for kind in broken} == {None, 0, 1, 2})  # The UPDATE is an audit.


async def test_answers_with_wrong_identifiers(rig, wire):
    def response(message):
        return message.fields[avps.BEARER_RESPONSE][0]

    def spoil(message, how):
        header = message.header
        match how:
            case "hop" | "end":
                return header._replace(**{f"{how}_{'by' if how == 'hop' else 'to'}_{how}": 1}).pack(
                    encoded(message)[20:]
                )
            case "session":
                message.fields[base.SESSION_ID] = "another;1"
            case "tmgi":
                response(message)[avps.TMGI] = "FFFFFF00F110"
            case "host":
                message.fields[base.ORIGIN_HOST] = "other.epc.example.net"
        return encoded(message)

    for count, how in enumerate(("hop", "end", "session", "tmgi", "host"), start=2):
        once = [how]
        wire.to_operator = lambda frame, message, once=once: (
            spoil(message, once.pop()) if once and avps.BEARER_RESPONSE in message.fields else frame
        )
        await rig.add_bearer(how)
        await rig.settled(count)
        await rig.has_event(how, "TmgiReplaced")


async def test_a_disconnect_with_each_cause(rig, wire):
    for cause in DisconnectCause:
        connection = await until(lambda: next((it for it in rig.lab.server.connections if it.is_open), None))
        connection.disconnect(cause)
        await until(connection.closed.is_set)
    await rig.more_requests("heartbeat", 1)
    assert [message.header.is_request for message in wire.heard if message.command is base.DISCONNECT_PEER] == [
        False
    ] * 3


async def test_garbage(rig, wire):
    for garbage in (b"HTTP/1.1 400 Bad Request\r\n\r\n", b"\1\0\0\0" * 5, b"\1\xff\xff\xfc"):
        connections = len(wire.writers)
        wire.inject(garbage)
        await until(lambda: len(wire.writers) > connections)  # noqa: B023
        await rig.more_requests("heartbeat", 1)


async def test_a_stream_cut_at_every_octet(rig, wire):
    def dribble(frame, _):
        for octet in frame:
            wire.inject(bytes([octet]))
        return b""

    wire.to_operator = dribble
    await rig.add_bearer("x")
    await rig.settled(2)


async def test_a_notification_from_another_host_is_refused(rig, wire):
    node, tmgi = rig.lab.server.node, (await rig.status("steady"))["tmgi"]
    fields = node.origin() | envelope(node, "example.org", ORIGIN) | GcsNotificationRequest(expired=(tmgi,)).to_fields()
    fields |= {base.ORIGIN_HOST: "stranger.epc.example.net", avps.RESTART_COUNTER: 2**31}
    header = Header(0xC0, avps.GCS_NOTIFICATION.code, avps.APPLICATION_ID, 77, 77)
    wire.inject(header.pack(avps.GCS_NOTIFICATION.request.encode(fields)))
    answer = await until(lambda: next((it for it in wire.heard if it.header.hop_by_hop == 77), None))
    assert answer.fields[base.RESULT_CODE] == 5003
    await rig.more_requests("heartbeat", 2)
