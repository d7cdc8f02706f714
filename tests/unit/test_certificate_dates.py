"""A certificate that is out of date is named with its date, by the link and by the probe, on real sockets."""

import ssl
from dataclasses import replace
from datetime import datetime, timedelta

import pytest
from cryptography import x509

from mbms_operator.diameter.transport import Endpoint, Transport
from mbms_operator.diameter.validity import Validity
from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.certificates import CertificateAuthority
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2.probe.peer_probe import PeerProbe
from mbms_operator.mb2.settings import LinkSettings
from mbms_operator.reasons import Reason
from tests.tools import run, tool
from tests.unit.test_close_reasons import AUTHORITY, OUR_HOST, PEER_HOST, FarEnd, on_both_tls_versions, problem_after

DAY = timedelta(days=1)
EXPIRED = {"valid_for": -DAY}
EARLY = {"begins_in": DAY}
OLD_ROOT = CertificateAuthority("old root", **EXPIRED)
OLD_ISSUER = CertificateAuthority("old issuer", AUTHORITY, **EXPIRED)
OURS = AUTHORITY.issue(OUR_HOST)
THEIRS = AUTHORITY.issue(PEER_HOST)


def fault(subject, pem):
    """What must be said of the first certificate in `pem`, with the date as the cryptography package reads it."""
    certificate = x509.load_pem_x509_certificate(pem)
    begins = certificate.not_valid_before_utc
    if begins > datetime.now(begins.tzinfo):
        return f"{subject} is not yet valid (valid from {begins:%Y-%m-%dT%H:%M:%SZ})"
    return f"{subject} has expired (valid until {certificate.not_valid_after_utc:%Y-%m-%dT%H:%M:%SZ})"


def with_ours(**dates):
    ours = AUTHORITY.issue(OUR_HOST, **dates)
    return ours, THEIRS, fault("our certificate", ours.certificate)


def with_theirs(**dates):
    theirs = AUTHORITY.issue(PEER_HOST, **dates)
    return OURS, theirs, fault("the peer's certificate", theirs.certificate)


CASES = {
    "ours has expired": with_ours(**EXPIRED),
    "ours is early": with_ours(**EARLY),
    "theirs has expired": with_theirs(**EXPIRED),
    "theirs is early": with_theirs(**EARLY),
    "our issuer has expired": (
        replace(OLD_ISSUER.issue(OUR_HOST), authority=AUTHORITY.pem),
        THEIRS,
        fault("a CA certificate in tls.crt", OLD_ISSUER.pem),
    ),
    "their issuer has expired": (
        OURS,
        replace(OLD_ISSUER.issue(PEER_HOST), authority=AUTHORITY.pem),
        fault("a CA certificate that the peer sent", OLD_ISSUER.pem),
    ),
    "the CA that we need has expired": (
        replace(OURS, authority=AUTHORITY.pem + OLD_ROOT.pem),
        replace(OLD_ROOT.issue(PEER_HOST), authority=AUTHORITY.pem),
        fault("a CA certificate in ca.crt", OLD_ROOT.pem),
    ),
}


@on_both_tls_versions
@pytest.mark.parametrize("case", CASES)
async def test_the_link_names_the_certificate_and_its_date(case, tls_version):
    ours, theirs, said = CASES[case]
    problem = await problem_after(FarEnd.answer_cer, tls_version, ours=ours, theirs=theirs)
    assert (problem.reason, problem.message.count(said)) == (Reason.TLS_FAILED, 1), problem


async def probe(ours, theirs, tls_version):
    context = ours.context()
    context.maximum_version = tls_version
    async with run_lab(LabSettings(), transport=Transport.TLS, credentials=theirs) as lab:
        endpoint = Endpoint(lab.address, Transport.TLS)
        settings = LinkSettings(OUR_HOST, "example.org", "epc.example.net", None, (endpoint,))
        return [step async for step in PeerProbe(settings, endpoint, context).steps()]


@on_both_tls_versions
@pytest.mark.parametrize("case", CASES)
async def test_the_probe_names_the_certificate_and_its_date(case, tls_version):
    """The lab ends a handshake without an alert, unlike the peer in the link's test."""
    ours, theirs, said = CASES[case]
    steps = await probe(ours, theirs, tls_version)
    assert [step[:2] for step in steps] == [("connect", True), ("TLS", False)]
    assert said in steps[1].detail


@on_both_tls_versions
async def test_the_probe_does_not_pass_tls_for_a_certificate_that_the_peer_distrusts(tls_version):
    ours = replace(CertificateAuthority("other").issue(OUR_HOST), authority=AUTHORITY.pem)
    assert [step[:2] for step in await probe(ours, THEIRS, tls_version)] == [("connect", True), ("TLS", False)]


async def test_an_unused_ca_that_has_expired_is_no_fault_and_the_probe_shows_each_expiry():
    ours = replace(OURS, authority=OLD_ROOT.pem + AUTHORITY.pem)
    theirs = AUTHORITY.issue(PEER_HOST, valid_for=3 * DAY)
    steps = await probe(ours, theirs, ssl.TLSVersion.TLSv1_3)
    assert all(step.passed for step in steps), steps
    expiry = x509.load_pem_x509_certificate(theirs.certificate).not_valid_after_utc
    assert f"the peer's {expiry:%Y-%m-%dT%H:%M:%SZ}" in steps[1].detail


@pytest.mark.parametrize("days", [1, 20_000], ids=["UTCTime", "GeneralizedTime"])
def test_dates_are_read_as_openssl_reads_them(days):
    credentials = AUTHORITY.issue(OUR_HOST, valid_for=days * DAY)
    shown = run(tool("openssl"), "x509", "-noout", "-dates", stdin=credentials.certificate.decode()).stdout
    dates = tuple(ssl.cert_time_to_seconds(line.partition("=")[2]) for line in shown.splitlines())
    windows_text = replace(
        credentials, certificate=b"Bag Attributes\r\n" + credentials.certificate.replace(b"\n", b"\r\n")
    )
    assert windows_text.validity().own_chain == (dates,)


@pytest.mark.parametrize(("lifetime", "notice"), [(365, 14), (90, 14), (28, 7), (1, 0.25)])
def test_renewal_is_due_two_weeks_ahead_or_after_a_short_lived_certificate_should_have_been_renewed(lifetime, notice):
    assert Validity(0, lifetime * 86400).renewal_due == (lifetime - notice) * 86400
