"""DTLS 1.2 for MB2-U (7.1), without I/O: datagrams go in, and datagrams and packets come out."""

import contextlib
import re

from OpenSSL import SSL, crypto

from mbms_operator.diameter.errors import DiameterError
from mbms_operator.diameter.tls import TlsCredentials, check_name, why_pair_is_unusable
from mbms_operator.support.pem import as_file

LARGEST_PACKET = 16384
"""One record's worth."""
_DTLS_1_2 = 0xFEFD
_RECORD_HEADER = 13
_HANDSHAKE_MTU = 1200
_ENCRYPTED_PEM = re.compile(rb"BEGIN ENCRYPTED|Proc-Type:.*ENCRYPTED")


class DtlsError(Exception):
    pass


def dtls_context(credentials: TlsCredentials, *, server: bool = False) -> SSL.Context:
    """A client may do without a certificate of its own. Raises ValueError for PEM that cannot be used."""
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
    return context


class DtlsSession:
    def __init__(self, context: SSL.Context, *, server: bool = False, peer_name: str | None = None) -> None:
        self.established = False
        self._peer_name = peer_name
        self._connection = SSL.Connection(context, None)
        self._connection.set_ciphertext_mtu(_HANDSHAKE_MTU)
        if server:
            self._connection.set_accept_state()
        else:
            self._connection.set_connect_state()
            self._shake_hands()

    @staticmethod
    def is_record(datagram: bytes) -> bool:
        return len(datagram) >= _RECORD_HEADER and 20 <= datagram[0] <= 23 and datagram[1] == 0xFE

    def receive(self, datagram: bytes) -> list[bytes]:
        packets: list[bytes] = []
        if datagram:
            self._connection.bio_write(datagram)
        if not self.established:
            self._shake_hands()
        try:
            while self.established:
                packets.append(self._connection.recv(65535))
        except SSL.WantReadError:
            pass
        except SSL.Error as error:
            raise DtlsError(_cause(error)) from None
        return packets

    def send(self, packet: bytes) -> None:
        try:
            self._connection.send(packet)
        except SSL.Error as error:
            raise DtlsError(_cause(error)) from None

    def timeout(self) -> float | None:
        """Seconds until `retransmit` is due."""
        return self._connection.DTLSv1_get_timeout()

    def retransmit(self) -> None:
        try:
            self._connection.DTLSv1_handle_timeout()
        except SSL.Error as error:
            raise DtlsError(_cause(error)) from None

    def close(self) -> None:
        with contextlib.suppress(SSL.Error):
            self._connection.shutdown()

    def outgoing(self) -> list[bytes]:
        """One record to a datagram: the memory buffer keeps no boundaries, and a record must not be split."""
        data = b""
        with contextlib.suppress(SSL.WantReadError):
            while True:
                data += self._connection.bio_read(65535)
        records = []
        while data:
            end = _RECORD_HEADER + int.from_bytes(data[11:13])
            records.append(data[:end])
            data = data[end:]
        return records

    def _shake_hands(self) -> None:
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
    if isinstance(error, SSL.ZeroReturnError):
        return "the peer closed the association"
    details = error.args[0] if error.args else None
    return ", ".join(str(detail[-1]) for detail in details) if isinstance(details, list) else str(error)
