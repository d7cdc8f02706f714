"""This module implements DTLS 1.2 for MB2-U (TS 29.468 clause 7.1), without any I/O.

OpenSSL works on memory buffers here: datagrams go in, and datagrams and decrypted packets come out. The caller owns the
socket and the timer. `BearerChannel` is the client, and the lab's BM-SC is the server.
"""

import contextlib
import re

from OpenSSL import SSL, crypto

from mbms_operator.diameter.errors import DiameterError
from mbms_operator.diameter.tls import TlsCredentials, check_name, why_pair_is_unusable
from mbms_operator.support.pem import as_file

LARGEST_PACKET = 16384
"""One DTLS record holds at most this many bytes, and a packet must fit into one record."""
RECORD_OVERHEAD = 37
"""A record adds this many bytes to a packet with AES-GCM: its header, a nonce of 8 and a tag of 16 (RFC 5288)."""
_DTLS_1_2 = 0xFEFD
_DTLS_MAJOR_VERSION = 0xFE
_CONTENT_TYPES = range(20, 24)
"""A record begins with its type: change_cipher_spec, alert, handshake or application_data."""
_RECORD_HEADER = 13
"""A record's header has this many bytes. Its last two give the length of the rest (RFC 6347 section 4.1)."""
_HANDSHAKE_MTU = 1200
"""OpenSSL splits handshake messages into records of at most this many bytes."""
_READ_SIZE = 65535
_ENCRYPTED_PEM = re.compile(rb"BEGIN ENCRYPTED|Proc-Type:.*ENCRYPTED")


class DtlsError(Exception):
    """A handshake has failed, or an association has broken or been closed by the peer."""


def dtls_context(credentials: TlsCredentials, *, server: bool = False) -> SSL.Context:
    """Return a context that verifies the peer. Raise ValueError if the credentials cannot be used.

    A client may do without a certificate of its own, but a server demands one from its clients.
    """
    context = SSL.Context(SSL.DTLS_METHOD)
    context.set_min_proto_version(_DTLS_1_2)
    context.set_max_proto_version(_DTLS_1_2)
    context.set_options(SSL.OP_NO_QUERY_MTU)
    context.set_verify(SSL.VERIFY_PEER | (SSL.VERIFY_FAIL_IF_NO_PEER_CERT if server else 0))
    context.set_session_id(b"mb2u")
    store = context.get_cert_store()
    assert store
    store.set_flags(crypto.X509StoreFlags.PARTIAL_CHAIN)  # An issuing CA is trusted without its root.
    # OpenSSL reads the files itself, so that whatever serves for TLS on MB2-C serves here too.
    try:
        with as_file(credentials.authority) as path:
            context.load_verify_locations(path)
    except SSL.Error:
        raise ValueError("ca.crt holds no PEM certificate") from None
    if credentials.certificate:
        _use_own_certificate(context, credentials)
    return context


def _use_own_certificate(context: SSL.Context, credentials: TlsCredentials) -> None:
    pair = credentials.certificate + b"\n" + credentials.key
    if _ENCRYPTED_PEM.search(pair):  # OpenSSL would ask for the password on the terminal.
        raise ValueError("tls.key is encrypted, and must be unencrypted PEM")
    try:
        with as_file(pair) as path:
            context.use_certificate_chain_file(path)
            context.use_privatekey_file(path)
        context.check_privatekey()
    except SSL.Error as error:
        raise ValueError(why_pair_is_unusable(_cause(error))) from None


class DtlsSession:
    """Run one end of a DTLS association. After each call, the caller must send what `outgoing` returns."""

    def __init__(self, context: SSL.Context, *, server: bool = False, peer_name: str | None = None) -> None:
        """A client begins its handshake at once. If `peer_name` is given, the peer's certificate must have it."""
        self.established = False
        self._peer_name = peer_name
        self._connection = SSL.Connection(context, None)
        self._connection.set_ciphertext_mtu(_HANDSHAKE_MTU)
        if server:
            self._connection.set_accept_state()
        else:
            self._connection.set_connect_state()
            self._continue_handshake()

    @staticmethod
    def is_record(datagram: bytes) -> bool:
        """Return whether a datagram begins like a DTLS record."""
        return len(datagram) >= _RECORD_HEADER and datagram[0] in _CONTENT_TYPES and datagram[1] == _DTLS_MAJOR_VERSION

    def receive(self, datagram: bytes) -> list[bytes]:
        """Process a datagram from the peer, and return the packets in it. Raise DtlsError if the association ends."""
        packets: list[bytes] = []
        if datagram:
            self._connection.bio_write(datagram)
        if not self.established:
            self._continue_handshake()
        try:
            while self.established:
                packets.append(self._connection.recv(_READ_SIZE))
        except SSL.WantReadError:
            pass
        except SSL.Error as error:
            raise DtlsError(_cause(error)) from None
        return packets

    def send(self, packet: bytes) -> None:
        """Encrypt a packet into a record for `outgoing`. Raise DtlsError if that fails."""
        try:
            self._connection.send(packet)
        except SSL.Error as error:
            raise DtlsError(_cause(error)) from None

    def timeout(self) -> float | None:
        """Return the seconds until `retransmit` is due, or None if nothing awaits an answer."""
        return self._connection.DTLSv1_get_timeout()

    def retransmit(self) -> None:
        """Repeat the last flight of the handshake if it is due. Raise DtlsError when OpenSSL gives up."""
        try:
            self._connection.DTLSv1_handle_timeout()
        except SSL.Error as error:
            raise DtlsError(_cause(error)) from None

    def close(self) -> None:
        """Queue the alert that tells the peer that the association ends."""
        with contextlib.suppress(SSL.Error):
            self._connection.shutdown()

    def outgoing(self) -> list[bytes]:
        """Return the datagrams to send, with one record in each.

        OpenSSL's memory buffer keeps no boundaries, and a record must not be split across datagrams.
        """
        data = b""
        with contextlib.suppress(SSL.WantReadError):
            while True:
                data += self._connection.bio_read(_READ_SIZE)
        records = []
        while data:
            end = _RECORD_HEADER + int.from_bytes(data[11:13])
            records.append(data[:end])
            data = data[end:]
        return records

    def _continue_handshake(self) -> None:
        """Take the handshake as far as the received data allows, and check the peer's name at its end."""
        try:
            self._connection.do_handshake()
            if self._peer_name:
                certificate = self._connection.get_peer_certificate()
                assert certificate
                check_name(crypto.dump_certificate(crypto.FILETYPE_ASN1, certificate), self._peer_name)
        except SSL.WantReadError:
            return
        except (SSL.Error, DiameterError) as error:
            raise DtlsError(_cause(error)) from None
        self.established = True


def _cause(error: Exception) -> str:
    """Describe an error. pyOpenSSL gives a list of tuples, each of which ends with a reason."""
    if isinstance(error, SSL.ZeroReturnError):
        return "the peer closed the association"
    details = error.args[0] if error.args else None
    return ", ".join(str(detail[-1]) for detail in details) if isinstance(details, list) else str(error)
