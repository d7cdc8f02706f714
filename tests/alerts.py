"""Feeding real scrapes of /metrics to promtool, to learn which of the chart's alerts fire."""

import json
import re
import tempfile
from pathlib import Path

import yaml
from prometheus_client.parser import text_string_to_metric_families

from tests.tools import ROOT, run, tool

RULES = ROOT / "charts/mbms-operator/files/alerts.yaml"
INTERVAL = 30


class Scrapes:
    """What Prometheus would store if it scraped some pods every `INTERVAL` seconds from the Unix time `began`."""

    def __init__(self, began, job="mbms-operator"):
        self._began = began
        self._job = job
        self._rounds = []

    def add(self, texts, times=1):
        """Add a round with each pod's metrics. A pod whose text is None did not answer."""
        samples = {}
        for pod, text in texts.items():
            target = {"job": self._job, "namespace": "n", "pod": pod}
            samples[_series("up", target)] = int(text is not None)
            for family in text_string_to_metric_families(text or ""):
                for name, labels, value, *_ in family.samples:
                    if family.type != "histogram" and name.startswith("mbms_"):
                        # promtool's clock starts at 0.
                        is_time = name.endswith("_timestamp_seconds")
                        samples[_series(name, labels | target)] = value - self._began if is_time else value
        self._rounds += [samples] * times

    def firing(self):
        """Return the labels of each alert that fires at the last round, by the alert's name."""
        names = {name for samples in self._rounds for name in samples}
        test = {
            "interval": f"{INTERVAL}s",
            "input_series": [{"series": name, "values": self._values(name)} for name in names],
            # promtool shows samples only where they differ from those expected, so none are expected.
            "promql_expr_test": [
                {"expr": 'ALERTS{alertstate="firing"}', "eval_time": f"{(len(self._rounds) - 1) * INTERVAL}s"}
            ],
        }
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "test.yaml")
            suite = {"rule_files": [str(RULES)], "evaluation_interval": f"{INTERVAL}s", "tests": [test]}
            file.write_text(yaml.safe_dump(suite))
            result = run(tool("promtool"), "test", "rules", file, check=False)
        output = result.stdout + result.stderr
        assert "SUCCESS" in output or "got:" in output, output
        alerts = {}
        for found in re.findall(r"{(__name__=[^}]*)}", output.partition("got:")[2]):
            labels = dict(re.findall(r'(\w+)="([^"]*)"', found))
            alerts.setdefault(labels["alertname"], []).append(labels)
        return alerts

    def _values(self, name):
        values = []
        for samples in self._rounds:
            was_present = values and values[-1] not in ("_", "stale")
            values.append(f"{samples[name]:f}" if name in samples else "stale" if was_present else "_")
        return " ".join(values)


def _series(name, labels):
    return name + "{" + ",".join(f"{key}={json.dumps(value)}" for key, value in sorted(labels.items())) + "}"


def failures_that_need_a_person():
    """Return the alerts that docs/failures.md promises, by the bold first sentence of their entry."""
    entries = (" ".join(text.split()) for text in (ROOT / "docs/failures.md").read_text().split("\n\n"))
    return {
        title[1]: set(alerts)
        for entry in entries
        if (title := re.match(r"\*\*(.*?)\.\*\*", entry)) and (alerts := re.findall(r"\[`(Mbms\w+)`\]", entry))
    }
