"""The oldest API server that the chart claims takes our CRDs. It estimates a rule's cost far higher than later ones."""

import json

import yaml

from mbms_operator.api.crd import definition
from mbms_operator.api.kinds import BMSC
from mbms_operator.lab.controlplane.binaries import kubernetes_version
from tests.oldest.programs import RECIPE, crd_checker
from tests.tools import ROOT, run


def refusals(*crds):
    result = run(crd_checker(), stdin="\n".join(map(json.dumps, crds)), check=False)
    assert (result.returncode, result.stderr) == (bool(result.stdout), "")
    return result.stdout


def test_the_check_has_the_code_of_the_version_that_the_chart_claims():
    minor = kubernetes_version(RECIPE).removeprefix("v").rpartition(".")[0]
    assert yaml.safe_load((ROOT / "charts/mbms-operator/Chart.yaml").read_text())["kubeVersion"] == f">={minor}.0-0"


def test_no_rule_is_too_dear():
    crds = [yaml.safe_load(file.read_text()) for file in (ROOT / "crds").iterdir()]
    assert (len(crds), refusals(*crds)) == (4, "")


def test_the_check_refuses_a_rule_that_only_newer_versions_take():
    crd = definition(BMSC)
    spec = crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    bitrate = spec["properties"]["namespaceLimits"]["items"]["properties"]["maxBitrate"]
    bitrate["x-kubernetes-validations"] = [{"rule": "isQuantity(string(self))"}]
    assert "estimated rule cost exceeds budget" in refusals(crd)
