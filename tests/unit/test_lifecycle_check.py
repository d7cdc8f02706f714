"""`probe --exercise` as a process, against the lab. Another user of the same identity has a bearer there."""

import asyncio
import json
import signal
import subprocess

import pytest
import yaml

from mbms_operator.api.bmsc import BmscSpec
from mbms_operator.lab.bmsc import run_lab
from mbms_operator.lab.settings import LabSettings
from mbms_operator.mb2.messages import GcsActionRequest
from mbms_operator.support import clock
from tests.manifests import bmsc
from tests.sim.api import merged
from tests.tools import CLI, run_async, until
from tests.unit.test_lab import Bench


class Carrier(Bench):
    """A lab BM-SC that records each request, with a manifest that leads to it and a bearer that must stay on air.

    A test may set `before_request` to act on each request first. The lab ignores the request if that returns "drop".
    """

    def __init__(self, lab, folder):
        self.lab = lab
        self.core = lab.core
        self.file = folder / "bmsc.json"
        self.heard = []
        self.write()
        self.bystander = self.start_another()
        receive = lab.server.request_received
        self.before_request = lambda action: None

        def note(connection, request):
            self.heard.append(request.fields)
            if self.before_request(GcsActionRequest.from_fields(request.fields)) != "drop":
                receive(connection, request)

        lab.server.request_received = note

    def write(self, **spec):
        self.manifest = bmsc(
            peers=[{"address": "127.0.0.1", "port": self.lab.address.port, "transport": "TCP"}], **spec
        )
        self.file.write_text(json.dumps(self.manifest))

    def start_another(self):
        """Start a bearer under the probe's identity, as a running operator would, and return its flow."""
        host = self.manifest["spec"]["origin"]["host"]
        (tmgi,) = self.ask(host, allocate=1, now=clock.now()).allocation.tmgis
        self.bearer(tmgi=tmgi, host=host, area=9)
        return self.core.flows()[-1]

    def configure(self, **settings):
        self.core.settings = LabSettings.model_validate(settings)

    async def probe(self, *flags, stdin=""):
        return await run_async(*CLI, "probe", self.file, *flags, stdin=stdin, check=False)

    def is_untouched(self):
        """Return whether the BM-SC holds the bystander's flow and TMGI, and nothing else."""
        return (self.core.flows(), list(self.core.leases.values())) == ([self.bystander], [self.bystander.lease])


@pytest.fixture
async def carrier(tmp_path):
    async with run_lab(LabSettings(reuseIdentifiers=True)) as lab:
        made = Carrier(lab, tmp_path)
        yield made
    assert not any(GcsActionRequest.from_fields(fields).release_all for fields in made.heard)
    assert not any(avp.name in ("Restart-Counter", "Origin-State-Id") for fields in made.heard for avp in fields)


def steps(result):
    """Return the verdict and the name of each step that the probe has printed, such as "ok renew"."""
    return [" ".join(line.split()[:2]) for line in result.stdout.splitlines() if line.startswith(("  ok", "  FAILED"))]


@pytest.mark.parametrize("odd", [False, True])
async def test_it_goes_through_every_procedure_and_prints_the_settings_that_follow(carrier, odd):
    carrier.configure(acceptOverlaps=odd, refuseAudits=odd, startDelay=0.3 * odd, tmgiLifetime=600)
    result = await carrier.probe("--exercise=1", stdin="y\n")
    names = ["allocate", "renew", "start", "audit", "modify", "overlap", *["stop"] * (1 + odd), "release"]
    assert (result.returncode, carrier.is_untouched()) == (0, True)
    assert steps(result)[3:] == [f"ok {name}" for name in names]
    assert ("same area is accepted" in result.stdout, "for 600 s" in result.stdout) == (odd, True)
    advice = yaml.safe_load(result.stdout.partition("These settings follow:")[2])
    spec = BmscSpec.model_validate(merged(carrier.manifest, advice)["spec"])
    assert (spec.audit.flows, not odd or spec.limits.bearers_per_request <= 10) == (not odd, True)


@pytest.mark.parametrize("said", ["", "n\n"])
async def test_it_asks_first(carrier, said):
    result = await carrier.probe("--exercise=1", stdin=said)
    assert (result.returncode, "puts a real bearer on air in service area 1" in result.stderr) == (1, True)
    assert carrier.heard == []


async def test_a_refused_start_fails_it_and_leaves_nothing(carrier):
    carrier.configure(serviceAreas=[9])
    result = await carrier.probe("--exercise=1", "--yes")
    assert (result.returncode, steps(result)[-2:], carrier.is_untouched()) == (1, ["FAILED start", "ok release"], True)


@pytest.mark.parametrize("during", ["allocate", "start"])
async def test_ctrl_c_leaves_nothing(carrier, during):
    carrier.configure(answerDelay=0.5)
    command = [*CLI, "probe", carrier.file, "--exercise=1", "--yes"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        await until(lambda: carrier.lab.server.requests[during])
        for _ in range(2):
            process.send_signal(signal.SIGINT)
        output, _ = await asyncio.to_thread(process.communicate, timeout=60)
    assert (process.returncode, "nothing is left" in output, carrier.is_untouched()) == (1, True, True)
    assert not carrier.lab.server.requests["stop"]


async def test_it_connects_again_to_release_after_a_broken_connection(carrier):
    def disconnect_once_on_air(action):
        test_bearer_is_on_air = len(carrier.core.flows()) > 1
        if not (test_bearer_is_on_air and action.bearers):
            return None
        carrier.lab.server.disconnect()
        return "drop"

    carrier.before_request = disconnect_once_on_air
    result = await carrier.probe("--exercise=1", "--yes")
    assert (steps(result)[-2:], carrier.is_untouched()) == (["FAILED audit", "ok release"], True)


@pytest.mark.parametrize("loss", ["restart", "expiry"])
async def test_it_does_not_release_a_tmgi_that_may_be_anothers_by_now(carrier, loss):
    def lose_it(action):
        if not action.bearers:
            return None
        carrier.before_request = lambda _: None
        if loss == "restart":
            carrier.lab.server.restart()
            carrier.start_another()
        else:
            carrier.core.expire(carrier.core.leases[action.bearers[0].tmgi])
            carrier.lab.server.flush()
            carrier.lab.server.disconnect()
        assert carrier.start_another().lease.tmgi == action.bearers[0].tmgi
        return "drop"

    carrier.before_request = lose_it
    result = await carrier.probe("--exercise=1", "--yes")
    assert (result.returncode, len(carrier.core.flows()), carrier.lab.server.requests["release"]) == (1, 2, 0)


async def test_the_probe_fails_when_another_host_than_the_destination_answers(carrier):
    carrier.write(destination={"host": "bmsc2.epc.example.net"})
    carrier.lab.server._protocol_error = lambda _: None
    result = await carrier.probe("--exercise=1", "--yes")
    assert (result.returncode, steps(result)[-1], len(carrier.heard)) == (1, "FAILED features", 1)
    assert "bmsc.epc.example.net answered, and spec.destination.host is bmsc2" in result.stdout
