"""Each way in which a connection ends gives the reason that docs/troubleshooting.md promises, on real sockets."""

import asyncio
import contextlib
import socket
import ssl
import struct
from dataclasses import replace
from datetime import timedelta

import pytest

from mbms_operator.diameter import base
from mbms_operator.diameter.application import LocalNode
from mbms_operator.diameter.base import DisconnectCause
from mbms_operator.diameter.errors import ResultCode
from mbms_operator.diameter.message import REQUEST_BIT, Header, MessageFramer
from mbms_operator.diameter.peer import CloseCause, Peer
from mbms_operator.diameter.transport import Endpoint, Transport
from mbms_operator.lab.certificates import CertificateAuthority
from mbms_operator.mb2 import dictionary as avps
from mbms_operator.mb2.link.connect_problems import _REASON_BY_CLOSE_CAUSE
from mbms_operator.mb2.link.peer_entry import PeerDialer, PeerEntry
from mbms_operator.mb2.settings import LinkSettings, Timers
from mbms_operator.reasons import Reason
from mbms_operator.support.address import Address

AUTHORITY = CertificateAuthority()
OUR_HOST = "gcsas.example.org"
PEER_HOST = "bmsc.epc.example.net"
CERTIFICATE_ADVICE = "check both sides' certificates"
TEST_TIMEOUT = 60
PATIENT = Timers(request=TEST_TIMEOUT, watchdog=TEST_TIMEOUT)
IMPATIENT = Timers(request=2)

TLS_1_2 = ssl.TLSVersion.TLSv1_2
TLS_1_3 = ssl.TLSVersion.TLSv1_3
on_both_tls_versions = pytest.mark.parametrize("tls_version", [TLS_1_2, TLS_1_3], ids=["TLS 1.2", "TLS 1.3"])
on_every_transport = pytest.mark.parametrize("tls_version", [None, TLS_1_2, TLS_1_3], ids=["TCP", "TLS 1.2", "TLS 1.3"])


class FarEnd:
    """The peer's side of one connection, with blocking calls. Unlike asyncio, a blocking socket sends TLS alerts."""

    def __init__(self, sock):
        self.sock = sock
        self.peer = Peer(LocalNode(PEER_HOST, "epc.example.net", avps.MB2C), "127.0.0.1", 0.0, initiator=False)

    def read_cer(self):
        framer = MessageFramer()
        while data := self.sock.recv(4096):
            for frame in framer.feed(data):
                return avps.MB2C.decode(frame)
        raise ConnectionError("the client left before its CER")

    def flush(self):
        self.sock.sendall(b"".join(self.peer.outgoing))
        self.peer.outgoing.clear()

    def answer_cer(self, code=ResultCode.SUCCESS, application=avps.APPLICATION_ID):
        offer = {
            base.HOST_IP_ADDRESS: ["127.0.0.1"],
            base.VENDOR_ID: 0,
            base.PRODUCT_NAME: "test",
            base.AUTH_APPLICATION_ID: [application],
        }
        self.peer.answer(self.read_cer(), code, offer)
        self.flush()

    def request(self, command, fields):
        self.peer.request(command, fields)
        self.flush()

    def hang_up(self):
        self.sock.close()

    def reset(self):
        self.sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        self.sock.close()


def serve_one_connection(listener, context, script):
    """Accept one connection, follow the script, and then keep the connection until the client ends it."""
    with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
        sock = stack.enter_context(listener.accept()[0])
        sock.settimeout(TEST_TIMEOUT)
        if context:
            sock = stack.enter_context(context.wrap_socket(sock, server_side=True))
        script(FarEnd(sock))
        while sock.recv(4096):
            pass


class Owner:
    """Stands in for the link, and notes the first problem of an entry whose connection is over."""

    def __init__(self, endpoint, timers, credentials):
        self.node = LocalNode(OUR_HOST, "example.org", avps.MB2C)
        self.settings = LinkSettings(OUR_HOST, "example.org", "epc.example.net", None, (endpoint,), timers)
        self.network = PeerDialer()
        self.tls = credentials.context()
        self.entry = PeerEntry(endpoint, self)
        self.final_problem = asyncio.get_running_loop().create_future()

    def route_changed(self, route, *, was_open):
        is_over = not route.connection or route.connection.closed.is_set()
        if is_over and not self.final_problem.done():
            self.final_problem.set_result(route.problem)

    async def dial_once(self):
        dialling = asyncio.create_task(self.entry.maintain())
        try:
            return await asyncio.wait_for(self.final_problem, TEST_TIMEOUT)
        finally:
            dialling.cancel()
            await asyncio.wait([dialling])


async def problem_after(script, tls_version, *, theirs=None, ours=None, timers=PATIENT, on_owner=None, **endpoint):
    """Return the problem of an entry that has dialled a peer which follows the script. No version means plain TCP."""
    context = None
    if tls_version:
        context = (theirs or AUTHORITY.issue(PEER_HOST)).context(server=True)
        context.maximum_version = tls_version
    endpoint.setdefault("transport", Transport.TLS if tls_version else Transport.TCP)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(TEST_TIMEOUT)
        owner = Owner(Endpoint(Address(*listener.getsockname()), **endpoint), timers, ours or AUTHORITY.issue(OUR_HOST))
        if on_owner:
            on_owner(owner)
        serving = asyncio.to_thread(serve_one_connection, listener, context, script)
        problem, _ = await asyncio.gather(owner.dial_once(), serving)
    return problem


def check(problem, reason, text):
    assert (problem.reason, text in problem.message) == (reason, True), problem
    assert reason is Reason.TLS_FAILED or CERTIFICATE_ADVICE not in problem.message


def in_turn(*steps):
    def script(far_end):
        for step in steps:
            step(far_end)

    return script


def sends(octets):
    return lambda far_end: far_end.sock.sendall(octets)


def sends_dpr(far_end):
    far_end.request(base.DISCONNECT_PEER, {base.DISCONNECT_CAUSE: DisconnectCause.REBOOTING})


def sends_a_cer(far_end):
    far_end.sock.sendall(Peer(far_end.peer.node, "127.0.0.1", 0.0, initiator=True).outgoing[0])


def sends_an_empty_cea(far_end):
    far_end.sock.sendall(far_end.read_cer().header.answering(error=False).pack(b""))


NOT_DIAMETER = b"HTTP/1.1 400 Bad Request\r\n\r\n"
TOO_LONG_TO_ECHO = Header(REQUEST_BIT, 999, 0, 1, 1).pack(base.SESSION_ID.encode("x" * 70_000))

# Each row has what the peer does, and a part of the message that shows which way the connection ended.
FAILED_EXCHANGES = {
    "lacks MB2-C": (lambda far_end: far_end.answer_cer(application=4), "offers neither application"),
    "does not know us": (lambda far_end: far_end.answer_cer(ResultCode.UNKNOWN_PEER), "DIAMETER_UNKNOWN_PEER"),
    "has our other connection": (lambda far_end: far_end.answer_cer(ResultCode.ELECTION_LOST), "another connection"),
    "speaks another protocol": (in_turn(FarEnd.read_cer, sends(NOT_DIAMETER)), "not Diameter"),
    "sends a malformed CEA": (sends_an_empty_cea, "malformed"),
    "sends a CER": (sends_a_cer, "out of turn"),
    "sends a DPR first": (sends_dpr, "before the capabilities exchange"),
    "sends what cannot be answered": (sends(TOO_LONG_TO_ECHO), "Session-Id and Proxy-Info"),
}
ENDS_OF_AN_OPEN_CONNECTION = {
    "hangs up": (FarEnd.hang_up, "closed the connection"),
    "resets": (FarEnd.reset, "connection"),
    "sends a DPR": (sends_dpr, "cause REBOOTING"),
    "speaks another protocol": (sends(NOT_DIAMETER), "not Diameter"),
    "sends what cannot be answered": (sends(TOO_LONG_TO_ECHO), "Session-Id and Proxy-Info"),
}


def test_every_cause_has_a_reason():
    assert set(_REASON_BY_CLOSE_CAUSE) == set(CloseCause)


def test_a_close_without_a_cause_is_our_own_and_only_the_first_close_counts():
    peer = Peer(LocalNode(OUR_HOST, "example.org", avps.MB2C), "127.0.0.1", 0.0, initiator=True)
    peer.close("first")
    peer.close("second", CloseCause.TRANSPORT_CLOSED)
    assert (peer.close_reason, peer.close_cause) == ("first", CloseCause.LOCAL)


@on_every_transport
@pytest.mark.parametrize("case", FAILED_EXCHANGES)
async def test_a_failed_capabilities_exchange_is_not_blamed_on_certificates(case, tls_version):
    script, text = FAILED_EXCHANGES[case]
    check(await problem_after(script, tls_version), Reason.CAPABILITIES_REJECTED, text)


@on_every_transport
async def test_a_peer_that_is_not_the_pinned_host_is_rejected(tls_version):
    problem = await problem_after(FarEnd.answer_cer, tls_version, host="pinned.example.net")
    check(problem, Reason.CAPABILITIES_REJECTED, "not pinned.example.net")


@on_every_transport
async def test_a_peer_that_ignores_our_cer_has_not_rejected_it(tls_version):
    problem = await problem_after(FarEnd.read_cer, tls_version, timers=IMPATIENT)
    check(problem, Reason.CONNECTION_FAILED, "in time")


@on_every_transport
async def test_a_peer_that_is_too_busy_for_a_connection_is_busy(tls_version):
    problem = await problem_after(lambda far_end: far_end.answer_cer(ResultCode.TOO_BUSY), tls_version)
    check(problem, Reason.BMSC_BUSY, "DIAMETER_TOO_BUSY")


@on_every_transport
@pytest.mark.parametrize("end", [FarEnd.hang_up, FarEnd.reset, in_turn(sends(b"\1\0"), FarEnd.hang_up)])
async def test_an_end_without_an_answer_is_no_refusal(end, tls_version):
    problem = await problem_after(in_turn(FarEnd.read_cer, end), tls_version)
    check(problem, Reason.CONNECTION_FAILED, "ended before the peer answered our CER")


@on_every_transport
@pytest.mark.parametrize("case", ENDS_OF_AN_OPEN_CONNECTION)
async def test_a_connection_that_was_open_is_lost(case, tls_version):
    def await_a_watchdog_answer(far_end):
        far_end.request(base.DEVICE_WATCHDOG, {})
        far_end.sock.recv(4096)

    end, text = ENDS_OF_AN_OPEN_CONNECTION[case]
    problem = await problem_after(in_turn(FarEnd.answer_cer, await_a_watchdog_answer, end), tls_version)
    check(problem, Reason.CONNECTION_LOST, text)


@on_every_transport
async def test_a_peer_that_ignores_the_watchdog_is_lost(tls_version):
    problem = await problem_after(FarEnd.answer_cer, tls_version, timers=replace(PATIENT, watchdog=0.02))
    check(problem, Reason.CONNECTION_LOST, "did not answer the watchdog")


@on_every_transport
async def test_our_own_close_during_the_exchange_blames_neither_the_peer_nor_certificates(tls_version):
    loop = asyncio.get_running_loop()
    owners = []

    def have_the_client_close(far_end):
        far_end.read_cer()
        asyncio.run_coroutine_threadsafe(owners[0].entry.disconnect(), loop)

    problem = await problem_after(have_the_client_close, tls_version, on_owner=owners.append)
    check(problem, Reason.CONNECTION_LOST, "we closed the connection")


BAD_PEER_CERTIFICATES = {
    "untrusted": (replace(CertificateAuthority("other").issue(PEER_HOST), authority=AUTHORITY.pem), "certificate"),
    "expired": (AUTHORITY.issue(PEER_HOST, valid_for=timedelta(days=-1)), "has expired"),
    "for another name": (AUTHORITY.issue("other.example.net"), "names other.example.net"),
    "for a name that reads like our messages": (AUTHORITY.issue("capabilities.example.net"), "names capabilities"),
}


@on_both_tls_versions
@pytest.mark.parametrize("case", BAD_PEER_CERTIFICATES)
async def test_a_bad_certificate_of_the_peer_fails_tls(case, tls_version):
    credentials, text = BAD_PEER_CERTIFICATES[case]
    check(await problem_after(FarEnd.answer_cer, tls_version, theirs=credentials), Reason.TLS_FAILED, text)


@on_both_tls_versions
async def test_a_peer_that_does_not_trust_our_certificate_fails_tls(tls_version):
    ours = replace(CertificateAuthority("other").issue(OUR_HOST), authority=AUTHORITY.pem)
    check(await problem_after(FarEnd.answer_cer, tls_version, ours=ours), Reason.TLS_FAILED, "")


def read_client_hello(far_end):
    far_end.sock.recv(4096)


async def test_a_port_that_answers_in_the_clear_fails_tls():
    problem = await problem_after(in_turn(read_client_hello, sends(NOT_DIAMETER)), None, transport=Transport.TLS)
    check(problem, Reason.TLS_FAILED, "TLS failed")


@pytest.mark.parametrize(
    ("script", "timers"),
    [
        pytest.param(FarEnd.hang_up, PATIENT, id="hangs up at once"),
        pytest.param(in_turn(read_client_hello, FarEnd.hang_up), PATIENT, id="hangs up"),
        pytest.param(in_turn(read_client_hello, FarEnd.reset), PATIENT, id="resets"),
        pytest.param(read_client_hello, IMPATIENT, id="stays silent"),
    ],
)
async def test_a_handshake_without_an_answer_is_not_blamed_on_tls(script, timers):
    problem = await problem_after(script, None, timers=timers, transport=Transport.TLS)
    check(problem, Reason.CONNECTION_FAILED, "before the peer answered the TLS handshake")


@pytest.mark.parametrize("transport", [Transport.TCP, Transport.TLS])
async def test_a_port_that_nobody_listens_on_cannot_be_dialled(transport):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        owner = Owner(Endpoint(Address(*reserved.getsockname()), transport), PATIENT, AUTHORITY.issue(OUR_HOST))
        check(await owner.dial_once(), Reason.CONNECTION_FAILED, "cannot connect")
