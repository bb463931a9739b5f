"""The example alert rules, run by Prometheus's own engine."""

import re
import shutil
import subprocess

import httpx
import pytest
import yaml

from orchestrator.service.reporting.notices import Cause
from tests.support import CONFIGS, ROOT
from tests.support.web import served, weekly_campaign

RULES = CONFIGS / "prometheus" / "alerts.yml"


def notice(level, cause):
    return f'gridprobe_notice,level="{level}",cause="{cause}"'


HEALTHY = {
    "up": "1",
    "gridprobe_agents_alarmed": "0",
    notice("warning", Cause.AGENTS_OFFLINE): "1",
    "gridprobe_estimate_valid": "1",
    "gridprobe_paused": "0",
    "gridprobe_agents": "10",
    "gridprobe_agents_online": "9",
    "gridprobe_clock_offset_max_seconds": "0.02",
    "gridprobe_cycles_total": "1",
}
TROUBLES = {
    None: {},
    "GridprobeDown": {"up": "0"},
    "GridprobeUnhealthy": {notice("error", Cause.NO_BROKER): "1"},
    "GridprobeNeedsAttention": {notice("warning", Cause.REPORT_UNCONFIRMED): "1"},
    "GridprobeInverterAlarm": {"gridprobe_agents_alarmed": "1"},
    "GridprobeNoValidEstimate": {"gridprobe_estimate_valid": "0"},
    "GridprobeCyclesFailing": {"gridprobe_cycles_total": "0+0.2"},
    "GridprobeAgentsOffline": {"gridprobe_agents_online": "7"},
    "GridprobeClockAdrift": {"gridprobe_clock_offset_max_seconds": "3"},
    "GridprobeLeftPaused": {"gridprobe_paused": "1", "gridprobe_estimate_valid": "0"},
}


def case(alert, changes):
    series = []
    for key, value in (HEALTHY | changes).items():
        name, *labels = *key.split(","), 'job="gridprobe"', 'feeder="north"'
        labels += ['status="failed"'] if name.endswith("total") else []
        series.append({"series": f"{name}{{{','.join(labels)}}}", "values": f"{value}x400"})
    firing = [{"labels": f'{{alertname="{alert}"}}', "value": 1}] if alert else []
    query = {"expr": "count by (alertname) (ALERTS{alertstate='firing'})", "eval_time": "25h"}
    checks = [query | {"exp_samples": firing}]
    return {"interval": "4m", "input_series": series, "promql_expr_test": checks}


@pytest.mark.skipif(not shutil.which("promtool"), reason="Prometheus's promtool is not installed")
def test_each_trouble_fires_its_own_alert_alone(tmp_path):
    [group] = yaml.safe_load(RULES.read_text())["groups"]
    assert {rule["alert"] for rule in group["rules"]} == TROUBLES.keys() - {None}
    tests = [case(*each) for each in TROUBLES.items()]
    labels = {"job": "gridprobe", "feeder": "north", "level": "error", "severity": "critical"}
    worded = {
        "exp_labels": labels | {"cause": str(Cause.NO_BROKER)},
        "exp_annotations": {"summary": "north: the broker cannot be reached"},
    }
    unhealthy = tests[list(TROUBLES).index("GridprobeUnhealthy")]
    unhealthy["alert_rule_test"] = [
        {"alertname": "GridprobeUnhealthy", "eval_time": "1h", "exp_alerts": [worded]}
    ]
    plan = {"rule_files": [str(RULES)], "evaluation_interval": "4m", "tests": tests}
    (tmp_path / "plan.yml").write_text(yaml.safe_dump(plan))
    command = ["promtool", "test", "rules", tmp_path / "plan.yml"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


async def test_rules_and_docs_name_the_metrics_that_are_served(tmp_path):
    async with (
        served(tmp_path, [weekly_campaign()]) as site,
        httpx.AsyncClient(trust_env=False, timeout=60) as http,
    ):
        text = (await http.get(f"{site.url}/metrics")).text
    names = set(re.findall(r"# TYPE (gridprobe_\w+)(?<!_created) ", text))
    assert set(re.findall(r"gridprobe_\w+", RULES.read_text())) <= names
    assert set(re.findall(r"gridprobe_\w+", (ROOT / "docs/monitoring.md").read_text())) == names
