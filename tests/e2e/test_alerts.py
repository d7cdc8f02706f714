"""The failures of certificates and sidecars are made, and promtool must raise their alerts from the real /metrics."""

import json
import time
from dataclasses import replace
from datetime import timedelta

import pytest

from mbms_operator.api.kinds import BMSC, LINEUP
from mbms_operator.diameter.transport import Transport
from mbms_operator.lab.certificates import CertificateAuthority, save
from mbms_operator.lab.processes import free_ports
from mbms_operator.reconcile.conditions import condition
from mbms_operator.support import clock
from mbms_operator.support.udp import bind_udp
from tests.alerts import Scrapes, failures_that_need_a_person
from tests.e2e.rig import ORIGIN, Operator, peer
from tests.e2e.test_chart import kubeconfig_of
from tests.tools import CLI, run, tool, until

PROMISED = failures_that_need_a_person()
BMSC_HOST = "bmsc.epc.example.net"
DAY = timedelta(days=1)


async def firing(process, job="mbms-operator"):
    """The alerts that fire if the process's metrics stay as they are for ten minutes."""
    text = (await process.get("/metrics"))[1]
    run(tool("promtool"), "check", "metrics", stdin=text)
    scrapes = Scrapes(time.time(), job)
    scrapes.add({"pod": text}, times=20)
    return scrapes.firing()


def expiry(credentials):
    return clock.rfc3339(credentials.validity().own_chain[0].not_after)


async def start_over_tls(rig, theirs, ours):
    lab = await rig.start_lab(transport=Transport.TLS, credentials=theirs)
    await rig.put_secret("mb2c", ours)
    await rig.add_bmsc(peers=[peer(lab.address.port, transport="TLS")], tls={"secretName": "mb2c"})
    return rig.start_operator()


async def test_a_certificate_is_announced_before_it_expires_and_named_afterwards(rig):
    authority = CertificateAuthority()
    theirs = authority.issue(BMSC_HOST, valid_for=10 * DAY, begins_in=-80 * DAY)
    short_lived = authority.issue(ORIGIN, valid_for=DAY)
    operator = await start_over_tls(rig, theirs, short_lived)
    status = await rig.reaches("default", "Connected", BMSC)
    shown = [status["certificates"]["client"], status["certificates"]["ca"], status["peers"][0]["certificate"]]
    dates = [expiry(short_lived), expiry(replace(theirs, certificate=authority.pem)), expiry(theirs)]
    assert [certificate["notAfter"] for certificate in shown] == dates
    early_alerts = await firing(operator)
    assert [(name, alert["certificate"]) for name in early_alerts for alert in early_alerts[name]] == [
        ("MbmsCertificateExpiring", "peer")
    ]
    assert f"expires at {expiry(theirs)}" in (await rig.cli("status", "--problems")).stdout

    expired = authority.issue(ORIGIN, valid_for=-DAY)
    await rig.put_secret("mb2c", expired)
    status = await rig.reaches("default", "TlsRotationFailed", BMSC, type="CredentialsValid")
    said = f"our certificate has expired (valid until {expiry(expired)})"
    assert said in condition(status, "CredentialsValid")["message"]
    promised = PROMISED["A certificate expires"] | PROMISED["The TLS Secret gets credentials that do not work"]
    assert (await firing(operator)).keys() == promised

    for connection in list(rig.lab.server.connections):
        connection.transport.abort()
    assert said in condition(await rig.reaches("default", "TlsFailed", BMSC), "Ready")["message"]
    await rig.reaches("default", "CertificateExpired", BMSC, type="CredentialsValid")
    assert "MbmsLinkDown" in await firing(operator)


async def test_a_peers_expired_certificate_has_its_date_in_status_and_raises_the_alert(rig):
    authority = CertificateAuthority()
    theirs = authority.issue(BMSC_HOST, valid_for=-DAY)
    operator = await start_over_tls(rig, theirs, authority.issue(ORIGIN))
    status = await rig.reaches("default", "TlsFailed", BMSC)
    assert status["peers"][0]["certificate"]["notAfter"] == expiry(theirs)
    assert [alert["certificate"] for alert in (await firing(operator))["MbmsCertificateExpired"]] == ["peer"]


async def start_sidecar(rig, *flags, kubeconfig=None):
    command = (*CLI, "send", "--lineup=l", "-n", rig.namespace, "--http=127.0.0.1:0", "--feed=127.0.0.1:0", *flags)
    return rig.spawn(*command, env={"KUBECONFIG": str(kubeconfig or rig.kubeconfig)}, kind=Operator)


async def has_metric(process, line):
    async def is_there():
        return line in (await process.get("/metrics"))[1]

    await until(is_there)


async def test_a_sidecar_that_has_nothing_to_send_on_or_an_expired_certificate_raises_its_alerts(rig):
    await rig.start({"serviceAreas": [1]})
    (port,) = free_ports(1)
    await rig.add_bearer("x", [9], userPlane={"streams": [{"port": port, "group": "233.252.0.1:5004"}]})
    await rig.create(LINEUP, "l", {})
    expired = CertificateAuthority().issue(ORIGIN, valid_for=-DAY)
    sidecar = await start_sidecar(rig, "--log-format=json", f"--tls-dir={save(expired, rig.folder / 'tls')}")
    await until(lambda: sidecar.said("and 1 ports"))
    scrapes = Scrapes(time.time(), "mbms-send")
    with bind_udp(rig.lab.address._replace(port=0)) as application:
        for count in range(1, 14):
            application.sendto(b"speech", ("127.0.0.1", port))
            await has_metric(sidecar, f'mbms_send_dropped_total{{cause="off_air"}} {count}.0')
            scrapes.add({"pod": (await sidecar.get("/metrics"))[1]})
    assert scrapes.firing().keys() >= PROMISED["The sidecar has nothing to send on"] | {"MbmsCertificateExpired"}
    (warning,) = (json.loads(line) for line in sidecar.log.read_text().splitlines() if expiry(expired) in line)
    assert (warning["kind"], warning["namespace"], warning["name"]) == ("MbmsLineup", rig.namespace, "l")


@pytest.mark.own_plane
async def test_a_sidecar_without_its_role_says_so_and_raises_its_alerts(rig, plane):
    rig.plane = plane
    await rig.create(LINEUP, "l", {})
    await rig.kubectl("create", "serviceaccount", "talk")
    kubeconfig = await kubeconfig_of(rig, "talk")
    sidecar = await start_sidecar(rig, kubeconfig=kubeconfig)
    await until(lambda: not sidecar.is_running)
    assert sidecar.said(
        f"needs a Role with get and watch on mbmslineups named l. Nothing is sent for MbmsLineup {rig.namespace}/l."
    )
    scrapes = Scrapes(time.time(), "mbms-send")
    scrapes.add({"pod": None}, times=6)
    assert scrapes.firing().keys() >= PROMISED["The sidecar lacks its Role"]

    await rig.kubectl("create", "role", "talk", "--verb=get", "--resource=mbmslineups")
    await rig.kubectl("create", "rolebinding", "talk", "--role=talk", f"--serviceaccount={rig.namespace}:talk")

    async def may_read():
        return (await rig.kubectl("get", "lineup", "l", f"--kubeconfig={kubeconfig}", check=False)).returncode == 0

    await until(may_read)
    sidecar = await start_sidecar(rig, kubeconfig=kubeconfig)
    await until(lambda: sidecar.said("needs a Role"))
    assert (await firing(sidecar, "mbms-send")).keys() >= PROMISED["The sidecar loses its Role or the API server"]
    await rig.kubectl(
        "patch", "role", "talk", "--type=json", '-p=[{"op":"add","path":"/rules/0/verbs/-","value":"watch"}]'
    )
    await has_metric(sidecar, "mbms_send_following 1.0")
