"""Whatever a user may set, the chart gives objects that the API server and Kustomize take."""

import json
import shutil

import pytest
import yaml

from mbms_operator.lab.controlplane.helm import locate_helm
from tests.e2e.test_chart import CHART, render
from tests.tools import ROOT, run_async, tool

OPTIONS = ("lab", "podDisruptionBudget", "networkPolicy", "grafanaDashboard")
MONITORS = ("serviceMonitor", "podMonitor", "sidecarMonitor", "prometheusRule")
"""The test cluster has no Prometheus Operator, so only Kustomize reads these."""
ALL_ON = {name: {"enabled": True} for name in (*OPTIONS, *MONITORS)}
CLASHING = {"app.kubernetes.io/name": "theirs", "app.kubernetes.io/component": "x", "helm.sh/chart": "1", "on": ""}
TEXT = "a: b # \"c\" 'd' \\ {{e}} <f> é\n- g"
EXTRAS = {
    "extraEnv": [{"name": "HTTPS_PROXY", "value": TEXT}],
    "extraVolumes": [{"name": "tmp", "emptyDir": {}}, {"name": "traces", "emptyDir": {}}],
    "extraVolumeMounts": [{"name": "tmp", "mountPath": "/tmp/"}, {"name": "traces", "mountPath": "/traces"}],
    "hostAliases": [{"ip": "192.0.2.1", "hostnames": ["bmsc.epc.mnc480.mcc311.3gppnetwork.org"]}],
    "dnsConfig": {"nameservers": ["192.0.2.53"], "options": [{"name": "ndots", "value": "1"}]},
    "dnsPolicy": "None",
}


def named(name):
    return {
        "nameOverride": name,
        "priorityClassName": name,
        "image": {"tag": name},
        "serviceAccount": {"name": name},
        "rbac": {"secretNames": [name]},
        "bmsc": {"name": name},
    }


# Each case: the release, the namespace, and values.
CASES = {
    "digits": ("112", "112", named("311480")),
    "numbers": ("1e3", "0x1f", named(3114800) | {"fullnameOverride": 3114800}),
    "booleans": ("true", "no", named("on") | {"fullnameOverride": "y"}),
    "null": ("null", "null", named("null") | {"lab": {"enabled": True, "settings": {"realm": "1.5"}}}),
    "dots and a date": ("v1.2", "2026-12-21", named("1.10")),
    "long": ("r" * 52 + "1", "n" * 63, {"bmsc": {"name": ".".join(["b" * 62] * 4)}}),
    "cut at a separator": ("r", "cut", {"nameOverride": "N_" * 40, "fullnameOverride": "-" + "f" * 53 + "--.x"}),
    "labels that clash with ours": (
        "r",
        "labels",
        {"commonLabels": CLASHING, "podLabels": CLASHING, "bmsc": {"labels": CLASHING}}
        | {name: {"enabled": True, "labels": CLASHING} for name in (*MONITORS, "grafanaDashboard")},
    ),
    "free text": (
        "r",
        "text",
        {
            "podAnnotations": {"note": TEXT},
            "serviceAccount": {"annotations": {"note": TEXT}},
            "extraArgs": [TEXT, "1"],
            "bmscSelector": "carrier in (a,b),!x",
            "prometheusRule": {"enabled": True, "runbookUrl": TEXT},
            "podDisruptionBudget": {"enabled": True, "maxUnavailable": "50%"},
            "networkPolicy": {"enabled": True, "egress": [{}]},
        },
    ),
    "extras": ("r", "extras", EXTRAS | {"replicaCount": 1_000_000}),
}


async def rendered(rig, release, namespace, values, chart=CHART):
    """With the hook of an upgrade. Kustomize has read it, and the API server has taken it."""
    flags = ("--kube-version=1.31.0", "--is-upgrade", f"--namespace={namespace}", "--values=-")
    text = (await run_async(locate_helm(), "template", release, chart, *flags, stdin=json.dumps(values))).stdout
    (rig.folder / "all.yaml").write_text(text)
    (rig.folder / "kustomization.yaml").write_text("resources: [all.yaml]")
    objects = list(yaml.safe_load_all((await run_async(tool("kubectl"), "kustomize", rig.folder)).stdout))
    served = [it for it in objects if not it["apiVersion"].startswith("monitoring")]
    await rig.kubectl("create", "namespace", namespace, check=False)
    listed = json.dumps({"apiVersion": "v1", "kind": "List", "items": served})
    await rig.kubectl("create", "--dry-run=server", f"--namespace={namespace}", "-f-", stdin=listed)
    return objects


def pods_of(objects):
    templates = (it["spec"]["template"] for it in objects if it["kind"] in ("Deployment", "Job"))
    return {template["metadata"]["labels"]["app.kubernetes.io/component"]: template for template in templates}


@pytest.mark.own_plane
@pytest.mark.parametrize("case", CASES)
async def test_awkward_names_and_values(rig, case):
    release, namespace, values = CASES[case]
    objects = await rendered(rig, release, namespace, ALL_ON | values)
    (sidecar_monitor,) = (it for it in objects if "namespaceSelector" in it.get("spec", {}))
    by_kind = {it["kind"]: it for it in objects if it is not sidecar_monitor}
    *_, example = yaml.safe_load_all((ROOT / "examples/workloads/sidecar.yaml").read_text())
    assert sidecar_monitor["spec"]["selector"]["matchLabels"] == example["metadata"]["labels"]
    assert (
        sidecar_monitor["spec"]["podMetricsEndpoints"][0]["port"]
        == example["spec"]["initContainers"][0]["ports"][0]["name"]
    )
    pods = pods_of(objects)
    assert by_kind["Bmsc"]["metadata"]["name"] == str(values.get("bmsc", {}).get("name", "default"))
    services = {it["spec"]["selector"]["app.kubernetes.io/component"]: it for it in objects if it["kind"] == "Service"}
    assert by_kind["Bmsc"]["spec"]["peers"][0]["address"] == f"{services['lab']['metadata']['name']}.{namespace}.svc"
    for kind, targets in (("PodMonitor", pods), ("ServiceMonitor", services)):
        selector = by_kind[kind]["spec"]["selector"]["matchLabels"].items()
        assert [name for name, it in targets.items() if selector <= it["metadata"]["labels"].items()] == ["operator"]
    accounts = {subject["name"] for it in objects for subject in it.get("subjects", ())}
    assert accounts == {pods[name]["spec"]["serviceAccountName"] for name in ("operator", "crds")}


@pytest.mark.own_plane
@pytest.mark.parametrize("is_lab_on", [False, True])
async def test_each_value_may_be_null(rig, is_lab_on):
    defaults = yaml.safe_load((CHART / "values.yaml").read_text())
    sections = dict.fromkeys(defaults.keys() - {"image"}) | ({"lab": {"enabled": True}} if is_lab_on else {})
    assert "operator" in pods_of(await rendered(rig, "r", "null-sections", sections))
    kept = {"enabled": is_lab_on, "create": is_lab_on, "repository": "r"}
    members = {
        name: {key: kept.get(key) for key in value} for name, value in defaults.items() if isinstance(value, dict)
    }
    members["bmsc"]["enabled"] = False
    assert "operator" in pods_of(await rendered(rig, "r", "null-members", members))


@pytest.mark.own_plane
async def test_the_extra_values_arrive(rig):
    values = EXTRAS | {"commonLabels": {"plmn": "311480"}} | CASES["free text"][2]
    objects = await rendered(rig, "r", "arrive", ALL_ON | values)
    assert {it["metadata"]["labels"]["plmn"] for it in (*objects, *pods_of(objects).values())} == {"311480"}
    pod = pods_of(objects)["operator"]["spec"]
    (container,) = pod["containers"]
    assert (container["env"], container["volumeMounts"]) == (EXTRAS["extraEnv"], EXTRAS["extraVolumeMounts"])
    assert (pod["volumes"][1:], container["args"][-2:]) == (EXTRAS["extraVolumes"], [TEXT, "1"])
    assert [pod[name] == EXTRAS[name] for name in ("hostAliases", "dnsConfig", "dnsPolicy")] == [True] * 3
    (rules,) = (it["spec"]["groups"][0]["rules"] for it in objects if it["kind"] == "PrometheusRule")
    assert rules[0]["annotations"]["runbook_url"].startswith(f"{TEXT}#")


@pytest.mark.own_plane
async def test_as_a_subchart_with_an_alias_and_a_version_from_flux(rig):
    umbrella = rig.folder / "umbrella"
    chart = shutil.copytree(CHART, umbrella / "charts/mbms-operator") / "Chart.yaml"
    version = f"1.0.0-rc.1+{'0123456789' * 5}"
    chart.write_text(yaml.safe_dump(yaml.safe_load(chart.read_text()) | {"version": version}))
    dependency = {
        "name": "mbms-operator",
        "version": version,
        "alias": "mbmsOperator",
        "condition": "mbmsOperator.enabled",
    }
    description = {"apiVersion": "v2", "name": "platform", "version": "1.0.0", "dependencies": [dependency]}
    (umbrella / "Chart.yaml").write_text(yaml.safe_dump(description))
    values = ALL_ON | {"enabled": True, "openshift": {"adaptSecurityContext": "force"}}
    (umbrella / "values.yaml").write_text(yaml.safe_dump({"global": {"site": "east"}, "mbmsOperator": values}))
    pods = pods_of(await rendered(rig, "platform", "umbrella", {}, umbrella))
    assert {name: "runAsUser" in pod["spec"]["securityContext"] for name, pod in pods.items()} == dict.fromkeys(
        ("operator", "lab", "crds"), False
    )


@pytest.mark.parametrize(
    ("mode", "is_openshift", "has_ids"),
    [("auto", False, True), ("auto", True, False), ("force", False, False), ("disabled", True, True)],
)
def test_openshift_chooses_the_user_and_the_group(mode, is_openshift, has_ids):
    flags = ["--api-versions=security.openshift.io/v1"] * is_openshift
    flags += [f"--set=openshift.adaptSecurityContext={mode}"] * (mode != "auto")
    context = render(*flags)["Deployment"]["spec"]["template"]["spec"]["securityContext"]
    assert ("runAsUser" in context, "runAsGroup" in context, context["runAsNonRoot"]) == (has_ids, has_ids, True)


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        ("bmsc.name=Fire", "/bmsc/name"),
        ("commonLabels.team=fire & rescue", "/commonLabels/team"),
        ("podDisruptionBudget.maxUnavailable=half", "/podDisruptionBudget/maxUnavailable"),
        ("extraEnv[0].name=A,extraEnv[0].value=1", "/extraEnv/0/value"),
        ("image=null", "image.repository"),
    ],
)
def test_a_value_that_the_api_server_would_refuse_is_named_by_the_schema(wrong, named):
    assert named in render(f"--set={wrong}", check=False).stderr
