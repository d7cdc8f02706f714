"""The chart's alerts and dashboard, on made-up series. Two files named test_alerts.py make the real failures."""

import json
import re

import pytest
import yaml

from tests.alerts import RULES, Scrapes, failures_that_need_a_person
from tests.tools import ROOT, run, tool

ALERTS = {rule["alert"]: rule for rule in yaml.safe_load(RULES.read_text())["groups"][0]["rules"]}
SERIES = {
    "MbmsOperatorAbsent": ("mbms_operator_info", "1x20", "1 stale", {}),
    "MbmsOperatorNotReady": ('mbms_operator_ready{job="j"}', "0 1x20", "0x20", {"job": "j"}),
    "MbmsNoLeader": ('mbms_leader{bmsc="b"}', "1x20", "1 0x20", {"bmsc": "b"}),
    "MbmsLinkDown": ('mbms_link_up{bmsc="b"}', "1x13 0 1x6", "1 0x20", {"bmsc": "b"}),
    "MbmsRenewalOverdue": ('mbms_tmgis_overdue{bmsc="b"}', "0x20", "0x14 3", {"bmsc": "b"}),
    "MbmsBearersLost": ('mbms_bearers{bmsc="b",phase="Lost"}', "0x14 900", "2x20", {"bmsc": "b"}),
    "MbmsBearersStalled": ('mbms_bearers_not_ready{bmsc="b",stalled="true"}', "0x10 1x9", "1x20", {"bmsc": "b"}),
    "MbmsPoolExhausted": (
        'mbms_pool_waiting_bearers{pool_namespace="n",pool="p"}',
        "0x20",
        "1x20",
        {"pool_namespace": "n", "pool": "p"},
    ),
    "MbmsBmscSlow": ('mbms_slow_answers_total{bmsc="b"}', "4x20", "0x10 1x9", {"bmsc": "b"}),
    "MbmsNotificationsRefused": ('mbms_notifications_refused_total{bmsc="b"}', "4x20", "0x10 1x9", {"bmsc": "b"}),
    "MbmsBmscRestarted": ('mbms_bmsc_restarts_total{bmsc="b"}', "4x20", "4x10 5x9", {"bmsc": "b"}),
    "MbmsSendPortTaken": (
        'mbms_send_ports_unbound{namespace="n",pod="p"}',
        "0x13 1x6",
        "1x20",
        {"namespace": "n", "pod": "p"},
    ),
}


@pytest.mark.parametrize("name", SERIES)
def test_an_alert_fires_on_trouble_alone(name, tmp_path):
    rule = ALERTS[name]
    series, calm, troubled, labels = SERIES[name]
    annotations = {
        key: re.sub(r"{{ \$labels.(\w+) }}", lambda it: labels[it[1]], text)
        for key, text in rule["annotations"].items()
    }
    fired = [{"exp_labels": labels | rule["labels"], "exp_annotations": annotations}]
    cases = [
        {
            "interval": "1m",
            "input_series": [{"series": series, "values": values}],
            "alert_rule_test": [{"eval_time": "15m", "alertname": name, "exp_alerts": expected}],
        }
        for values, expected in ((calm, []), (troubled, fired))
    ]
    (file := tmp_path / "test.yaml").write_text(yaml.safe_dump({"rule_files": [str(RULES)], "tests": cases}))
    assert "SUCCESS" in run(tool("promtool"), "test", "rules", file).stdout


@pytest.mark.parametrize("name", ALERTS)
def test_an_alert_has_a_test_and_a_runbook(name):
    assert name in set(SERIES).union(*failures_that_need_a_person().values())
    assert f"### {name}\n" in (ROOT / "docs/monitoring.md").read_text()
    assert ALERTS[name]["annotations"]["runbook_url"].endswith(f"#{name.lower()}")


@pytest.mark.parametrize(
    ("counter", "alert"),
    [
        ("mbms_slow_answers_total", "MbmsBmscSlow"),
        ("mbms_notifications_refused_total", "MbmsNotificationsRefused"),
        ("mbms_origin_host_clashes_total", "MbmsOriginHostInUse"),
    ],
)
def test_a_counter_that_rose_before_a_new_leaders_first_scrape_raises_its_alert_for_a_while(counter, alert):
    scrapes = Scrapes(began=0)
    scrapes.add({"old": f'{counter}{{bmsc="b"}} 0\n'}, times=40)
    scrapes.add({"new": f'{counter}{{bmsc="b"}} 1\n'}, times=2)
    assert alert in scrapes.firing()
    scrapes.add({"new": f'{counter}{{bmsc="b"}} 1\n'}, times=40)
    assert alert not in scrapes.firing()


def test_prometheus_accepts_each_query_of_the_dashboard(tmp_path):
    panels = json.loads(RULES.with_name("dashboard.json").read_text())["panels"]
    queries = [re.sub(r"\$__\w+", "5m", target["expr"]) for panel in panels for target in panel["targets"]]
    rules = [{"record": f"panel:{number}", "expr": query} for number, query in enumerate(queries)]
    (file := tmp_path / "rules.yaml").write_text(yaml.safe_dump({"groups": [{"name": "dashboard", "rules": rules}]}))
    assert f"SUCCESS: {len(panels)} rules" in run(tool("promtool"), "check", "rules", file).stdout
