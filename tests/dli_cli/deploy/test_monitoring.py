"""Prometheus's and Grafana's files. test_containers.py tries them on a live cluster."""

import json
import re
import runpy
from pathlib import Path

import pytest
import yaml

from tests.dli_cli.deploy.standins import run

DEPLOY = Path(__file__).parents[3] / "deploy"
BOARD = DEPLOY / "grafana/dashboards/dli.json"
CASES = Path(__file__).with_name("alerts.yml")


def read(path):
    return yaml.safe_load(path.read_text())


@pytest.mark.prometheus
def test_promtool_accepts_the_configuration_and_alerts_fire_when_they_should():
    run("promtool", "check", "config", DEPLOY / "prometheus/prometheus.yml")
    run("promtool", "test", "rules", CASES)


def test_every_alert_says_what_to_do_and_is_tried_and_documented():
    [group] = read(DEPLOY / "prometheus/alerts.yml")["groups"]
    checks = [check for case in read(CASES)["tests"] for check in case["alert_rule_test"]]
    manual = (DEPLOY.parent / "docs/metrics.md").read_text()
    for rule in (rule for rule in group["rules"] if "alert" in rule):
        assert rule["annotations"]["action"]
        outcomes = {"exp_alerts" in each for each in checks if each["alertname"] == rule["alert"]}
        assert outcomes == {True, False}, rule["alert"]
        assert f"`{rule['alert']}`" in manual


def test_the_dashboard_is_what_grafanas_sdk_builds():
    fresh = runpy.run_path(str(DEPLOY / "grafana/dashboard.py"))["build"]()
    assert json.loads(BOARD.read_text()) == json.loads(fresh), "see deploy/grafana/dashboard.py"


def test_panels_are_explained_and_tile_the_page():
    cells = []
    for panel in json.loads(BOARD.read_text())["panels"]:
        assert panel["description"]
        assert panel["fieldConfig"]["defaults"]["unit"]
        assert all(target["legendFormat"] for target in panel["targets"])
        x, y, width, height = (panel["gridPos"][key] for key in "xywh")
        cells += [(y + down) * 24 + x + right for down in range(height) for right in range(width)]
    assert sorted(cells) == list(range(len(cells)))


def test_grafana_knows_the_real_scrape_interval():
    [source] = read(DEPLOY / "grafana/provisioning/datasources/prometheus.yaml")["datasources"]
    scraping = read(DEPLOY / "prometheus/prometheus.yml")["global"]
    assert source["jsonData"]["timeInterval"] == scraping["scrape_interval"]


def test_only_counters_are_taken_a_rate_of():
    text = BOARD.read_text() + (DEPLOY / "prometheus/alerts.yml").read_text()
    rated = re.findall(r"(?:rate|increase)\((\w+)", text)
    assert rated
    assert [name for name in rated if not re.search("_(total|sum|count|bucket)$", name)] == []


@pytest.mark.prometheus
def test_the_asynchronous_panels_count_an_agent_once_though_two_processes_serve_it(tmp_path):
    panels = json.loads(BOARD.read_text())["panels"]
    queries = [p["targets"][0]["expr"] for p in panels if "barrier: none" in p["description"]]
    values = {"dli_block_age_seconds": "2+0x12", "dli_missed_deadlines_total": "0+20x12"}
    case = {
        "interval": "10s",
        "input_series": [
            {"series": f'{name}{{agent="a", instance="{server}"}}', "values": values[name]}
            for name in values
            for server in ("a", "orchestrator")
        ],
        "promql_expr_test": [
            {
                "expr": query.replace("$__rate_interval", "1m"),
                "eval_time": "2m",
                "exp_samples": [{"labels": '{agent="a"}', "value": 2}],
            }
            for query in queries
        ],
    }
    (tmp_path / "case.yml").write_text(yaml.safe_dump({"tests": [case]}))
    assert len(queries) == 2
    run("promtool", "test", "rules", tmp_path / "case.yml")
