"""What is generated is fresh, and the docs and the chart agree with the code."""

import json
import re
import runpy

import pytest
import yaml

from mbms_operator import __version__
from mbms_operator.api.crd import root_schema
from mbms_operator.api.kinds import BEARER, CUSTOM_KINDS, ObjectKey
from mbms_operator.diameter.validity import CredentialValidity
from mbms_operator.manager.metrics import OperatorMetrics
from mbms_operator.mb2.userplane.forwarder import StreamForwarder
from mbms_operator.mb2.userplane.sender_pool import SenderPool
from mbms_operator.sidecar.followed import FollowedObject
from mbms_operator.sidecar.media_report import MediaReporter
from tests.released import RELEASES
from tests.tools import ROOT

CHART = ROOT / "charts/mbms-operator"
DOCS = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md")]
ALERTS = yaml.safe_load((CHART / "files/alerts.yaml").read_text())["groups"][0]["rules"]


def test_generated_files_are_fresh():
    files = runpy.run_path(str(ROOT / "scripts/generate.py"))["generated_files"]()
    assert [path.name for path, content in files.items() if not path.exists() or path.read_text() != content] == [], (
        "run make generate"
    )


@pytest.mark.parametrize("kind", CUSTOM_KINDS, ids=lambda kind: kind.name)
def test_every_field_has_a_description(kind):
    def undescribed(schema, path):
        for name, field in schema.get("items", schema).get("properties", {}).items():
            yield from [] if field.get("description") else [f"{path}.{name}"]
            yield from undescribed(field, f"{path}.{name}")

    assert list(undescribed(root_schema(kind), "")) == [".metadata"]  # The API server allows none there.


def test_the_chart_has_the_packages_version():
    chart = yaml.safe_load((CHART / "Chart.yaml").read_text())
    assert (chart["version"], chart["appVersion"]) == (__version__, __version__)


def test_the_version_is_not_that_of_a_release():
    """A node that has a release's image would go on running it after the upgrade."""
    released = [(release / "version").read_text().strip() for release in RELEASES.iterdir()]
    assert released
    assert __version__ not in released, "raise __version__, and run make generate"


def test_the_charts_readme_names_every_value():
    values = yaml.safe_load((CHART / "values.yaml").read_text())
    assert values.keys() - set(re.findall(r"`(\w+)`", (CHART / "README.md").read_text())) == set()


def test_the_examples_name_this_versions_image():
    images = {
        image
        for path in (ROOT / "examples").rglob("*.yaml")
        for image in re.findall(r"image: (\w\S+)", path.read_text())
    }
    assert images == {f"mbms-operator:{__version__}"}


def test_the_image_gets_the_versions_that_are_tested():
    runtime, tested = (
        {line.split(" ")[0] for line in (ROOT / name).read_text().splitlines()}
        for name in ("requirements.txt", "requirements-dev.txt")
    )
    assert runtime < tested


def test_links_in_the_docs_lead_somewhere():
    links = [(doc, link) for doc in DOCS for link in re.findall(r"\]\(([^)#:]+)[)#]", doc.read_text())]
    assert links
    assert [(doc.name, link) for doc, link in links if not (doc.parent / link).exists()] == []


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_to_headings_lead_somewhere():
    links = [(doc, *link) for doc in DOCS for link in re.findall(r"\]\(([^)#:]*)#([^)]+)\)", doc.read_text())]
    assert len(links) > 100
    broken = [link for link in links if link[2] not in anchors(link[0].parent / link[1] if link[1] else link[0])]
    assert broken == []


def test_the_source_files_that_the_docs_name_exist():
    files = [
        path.as_posix() for folder in ("operator", "tests", "benchmarks") for path in (ROOT / folder).rglob("*.py")
    ]
    named = {name for doc in DOCS for name in re.findall(r"`([\w/]+\.py)`", doc.read_text())}
    assert len(named) > 30
    assert {name for name in named if not any(file.endswith(f"/{name}") for file in files)} == set()


def test_the_tests_that_the_docs_name_exist():
    named = {name for doc in DOCS for name in re.findall(r"`(test_\w+)`", doc.read_text())}
    defined = {
        name for path in (ROOT / "tests").rglob("*.py") for name in re.findall(r"def (test_\w+)", path.read_text())
    }
    assert (len(named) > 30, named - defined) == (True, set())


async def test_metrics_are_documented_and_alerts_and_dashboard_use_real_ones():
    reporter = MediaReporter(
        StreamForwarder("", None, SenderPool(None, 1.0)),
        [FollowedObject(BEARER, ObjectKey("a", "x"))],
        CredentialValidity,
    )
    real = set(
        re.findall(
            r"# TYPE (mbms_\w+)",
            (OperatorMetrics(dict).exposition() + reporter.exposition()).decode(),
        )
    )
    assert real == set(re.findall(r"`(mbms_\w+)`", (ROOT / "docs/monitoring.md").read_text()))
    queries = json.dumps([ALERTS, json.loads((CHART / "files/dashboard.json").read_text())])
    assert {name.removesuffix("_bucket") for name in re.findall(r"mbms_\w+", queries)} <= real
