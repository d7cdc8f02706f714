"""Certificates of many shapes that openssl and certtool made, on MB2-C and for DTLS on MB2-U."""

import contextlib
import ssl
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mbms_operator.diameter.certificate import names_in
from mbms_operator.diameter.errors import DiameterError
from mbms_operator.diameter.tls import TlsCredentials, check_name
from mbms_operator.diameter.transport import Endpoint, Transport
from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.certificates import CertificateAuthority
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2.probe.peer_probe import PeerProbe
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.mb2.userplane.dtls import DtlsError, DtlsSession, dtls_context
from tests.tools import run, tool

HOST = "bmsc.epc.example.net"
EC = ("-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:prime256v1")
X400_AND_DNS = "301aa3023000" + "8214" + HOST.encode().hex()


class Maker:
    """Make a CA in a folder, and then tls.crt and tls.key in a chosen shape with openssl or certtool."""

    def __init__(self, folder):
        self.folder = folder
        self.run("openssl", "req", "-x509", *EC, "-nodes", "-subj", "/CN=CA", "-keyout", "ca.key", "-out", "ca.crt")

    def run(self, program, *arguments):
        run(tool(program), *arguments, cwd=self.folder)

    def credentials(self):
        return TlsCredentials.from_folder(self.folder)

    def openssl(self, subject=f"/CN={HOST}", extensions=None, key=EC, mask="utf8only", serial="1"):
        """Without extensions, the certificate has version 1 or no subjectAltName, as freeDiameter's guides make it."""
        (self.folder / "request.cnf").write_text(f"[req]\nstring_mask={mask}\ndistinguished_name=name\n[name]\n")
        request = ("-config", "request.cnf", "-utf8", "-multivalue-rdn", "-subj", subject, "-out", "request.pem")
        self.run("openssl", "req", "-new", *key, "-nodes", "-keyout", "tls.key", *request)
        (self.folder / "extensions.cnf").write_text(f"{extensions}\n")
        issuer = ("-CA", "ca.crt", "-CAkey", "ca.key", "-set_serial", serial)
        more = ("-extfile", "extensions.cnf") if extensions else ()
        self.run("openssl", "x509", "-req", "-in", "request.pem", *issuer, *more, "-text", "-out", "tls.crt")

    def certtool(self, *template, key="ecdsa", self_signed=False):
        (self.folder / "template").write_text("\n".join([*template, "expiration_days = 2", "signing_key", ""]))
        self.run("certtool", "--generate-privkey", f"--key-type={key}", "--outfile=tls.key")
        by_ca = ("--generate-certificate", "--load-ca-certificate=ca.crt", "--load-ca-privkey=ca.key")
        how = ("--generate-self-signed",) if self_signed else by_ca
        self.run("certtool", *how, "--load-privkey=tls.key", "--template=template", "--outfile=tls.crt")
        if self_signed:
            (self.folder / "ca.crt").write_bytes((self.folder / "tls.crt").read_bytes())


def alt(names):
    return f"subjectAltName={names}"


# Each row has the function that makes the certificate, and what a refusal must say, or None if it is accepted.
SHAPES = {
    "a common name alone": (lambda make: make.openssl(), None),
    "a whole subject": (lambda make: make.openssl(f"/C=KO/ST=Seoul/O=Open5GS/OU=Tests/CN={HOST}"), None),
    "extensions without a name": (lambda make: make.openssl(extensions="basicConstraints=CA:FALSE"), None),
    "two common names": (lambda make: make.openssl(f"/CN=Carrier/CN={HOST}"), None),
    "a common name that shares its RDN": (lambda make: make.openssl(f"/O=Télécom+CN={HOST}"), None),
    "capitals and a final dot": (lambda make: make.openssl(f"/CN={HOST.upper()}."), None),
    "a wildcard common name in a T61String": (lambda make: make.openssl("/CN=*.epc.example.net", mask="nombstr"), None),
    "a BMPString": (lambda make: make.openssl(mask="MASK:0x800"), None),
    "the serial number 0": (lambda make: make.openssl(serial="0"), None),
    "a negative serial number": (lambda make: make.openssl(serial="-5"), None),
    "an RSA key": (lambda make: make.openssl(key=("-newkey", "rsa:2048")), None),
    "an RSA-PSS key": (lambda make: make.openssl(key=("-newkey", "rsa-pss")), None),
    "no subject": (lambda make: make.openssl("/", alt(f"critical,DNS:{HOST}")), None),
    "alternative names of other sorts": (
        lambda make: make.openssl(extensions=alt("IP:192.0.2.1,email:noc@example.net,URI:aaa://x,RID:1.2.3")),
        None,
    ),
    "an otherName": (lambda make: make.openssl("/CN=x", alt(f"otherName:1.2.3;UTF8:x,DNS:{HOST}")), None),
    "an x400Address": (lambda make: make.openssl("/CN=x", f"2.5.29.17=DER:{X400_AND_DNS}"), None),
    "a default that is spelt out": (lambda make: make.openssl(extensions="2.5.29.19=DER:3003010100"), None),
    "a malformed policy": (lambda make: make.openssl(extensions="2.5.29.32=DER:3000"), None),
    "certtool's common name": (lambda make: make.certtool(f'cn = "{HOST}"', "tls_www_server", "tls_www_client"), None),
    "certtool's DNS names": (lambda make: make.certtool('cn = "x"', 'dns_name = "a"', f'dns_name = "{HOST}"'), None),
    "certtool's RSA key": (lambda make: make.certtool(f'cn = "{HOST}"', "encryption_key", key="rsa"), None),
    "certtool's self-signed": (lambda make: make.certtool(f'cn = "{HOST}"', self_signed=True), None),
    "another common name": (lambda make: make.openssl("/CN=other.example.net"), "names other.example.net, not"),
    "no name": (lambda make: make.openssl("/O=Carrier"), "names nobody, not"),
    "a DNS name beside the common name": (lambda make: make.openssl(extensions=alt("DNS:other")), "names other, not"),
    "a wildcard for two labels": (lambda make: make.openssl("/CN=*.example.net"), "names *.example.net, not"),
    "a name with an escape": (lambda make: make.openssl("/CN=\x1b[2J"), "names \\x1b[2J, not"),
}


@pytest.fixture(params=SHAPES)
def shape(request, tmp_path):
    """Both ends use the same credentials, so each shape is also tried as our own."""
    make, refusal = SHAPES[request.param]
    maker = Maker(tmp_path)
    make(maker)
    return maker.credentials(), refusal


async def test_on_mb2c(shape):
    theirs, refusal = shape
    ours = theirs
    if refusal:  # The lab checks our name too, and would refuse it first.
        ours = CertificateAuthority().issue(HOST)
        our_authority = ours.authority
        ours = replace(ours, authority=theirs.authority)
        theirs = replace(theirs, authority=our_authority)
    async with run_lab(LabSettings(), transport=Transport.TLS, credentials=theirs) as lab:
        endpoint = Endpoint(lab.address, Transport.TLS)
        settings = LinkSettings(HOST, "example.org", "epc.example.net", None, (endpoint,))
        *_, last = [step async for step in PeerProbe(settings, endpoint, ours.context()).steps()]
    assert (last.name, last.passed) == (("capabilities", False) if refusal else ("features", True)), last
    assert (refusal or HOST) in last.detail


def test_for_dtls(shape):
    credentials, refusal = shape
    server = DtlsSession(dtls_context(credentials, server=True), server=True)
    client = DtlsSession(dtls_context(credentials), peer_name=f"{HOST}.")
    with pytest.raises(DtlsError) if refusal else contextlib.nullcontext() as refused:
        for sender, receiver in [(client, server), (server, client)] * 3:
            for datagram in sender.outgoing():
                receiver.receive(datagram)
    if refusal:
        assert refusal in str(refused.value)
    else:
        assert client.established


def test_an_encrypted_key_is_refused_for_dtls_without_a_prompt(tmp_path):
    make = Maker(tmp_path)
    make.openssl()
    make.run("openssl", "pkey", "-in", "tls.key", "-aes128", "-passout", "pass:secret", "-out", "encrypted.key")
    (tmp_path / "encrypted.key").replace(tmp_path / "tls.key")
    with pytest.raises(ValueError, match="unencrypted"):
        dtls_context(make.credentials())


@pytest.mark.parametrize("make_context", [TlsCredentials.context, dtls_context])
def test_a_key_that_is_too_small_is_named_as_such(tmp_path, make_context):
    make = Maker(tmp_path)
    make.openssl(key=("-newkey", "rsa:512"))
    with pytest.raises(ValueError, match=r"too weak \(ee key too small\)"):
        make_context(make.credentials())


def der_for(*names):
    return ssl.PEM_cert_to_DER_cert(CertificateAuthority().issue(*names).certificate.decode())


@pytest.mark.parametrize(
    ("name", "host", "is_covered"),
    [
        ("2001:db8::1", "2001:DB8:0::1", True),
        ("*.0.2.1", "192.0.2.1", False),
        ("*.example.net", "example.net", False),
        ("*.", "bmsc", False),
    ],
)
def test_what_a_name_covers(name, host, is_covered):
    with contextlib.nullcontext() if is_covered else pytest.raises(DiameterError):
        check_name(der_for(name), host)


WHOLE = der_for(HOST, "192.0.2.1")


@given(st.dictionaries(st.integers(0, len(WHOLE) - 1), st.integers(0, 255), max_size=4), st.integers(0, len(WHOLE)))
def test_a_damaged_certificate_is_read_or_refused_with_a_value_error(changes, cut):
    damaged = bytes(changes.get(place, octet) for place, octet in enumerate(WHOLE))
    with contextlib.suppress(ValueError):
        assert all(isinstance(name, str) for name in names_in(damaged))
    with pytest.raises(DiameterError, match="cannot be read"):
        check_name(WHOLE[: min(cut, len(WHOLE) - 1)], HOST)
