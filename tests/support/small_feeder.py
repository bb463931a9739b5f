"""A five-bus feeder that is quick to plan and estimate, for tests with real processes."""

import yaml

from tests.support.processes import json_lines

LINES = """\
from_bus,to_bus,r_ohm,x_ohm,p_kw,q_kvar
1,2,0.9,0.6,120,50
2,3,1.1,0.8,0,0
2,4,1.3,0.7,90,30
4,5,0.8,0.9,0,0
"""
INVERTERS = ("inv-3", "inv-5")


def write_campaign(folder, **settings):
    (folder / "lines.csv").write_text(LINES)
    campaign = {
        "name": "small",
        "feeder": "lines.csv",
        "base_kv": 11,
        "slots": 2,
        "slot_s": 0.5,
        "reply_timeout_s": 0.25,
        "meters": [{"id": "head", "bus": "1"}],
        "inverters": [
            {"id": name, "bus": name[-1], "kind": "battery", "kva": 100} for name in INVERTERS
        ],
    }
    path = folder / "small.yaml"
    path.write_text(yaml.safe_dump(campaign | settings))
    return path


class Trace:
    """What `simulate --trace` has written."""

    def __init__(self, path):
        self.path = path

    def lines(self):
        return json_lines(self.path.read_text()) if self.path.exists() else []

    def off_nominal(self):
        last = {line["agent"]: line["slot"] for line in self.lines()}
        return {agent for agent, slot in last.items() if slot is not None}

    def excursions_s(self):
        """How long each inverter stayed away from nominal, each time that it came back."""
        left_at, lengths_s = {}, []
        for line in self.lines():
            if line["slot"] is not None:
                left_at.setdefault(line["agent"], line["time"])
            elif line["agent"] in left_at:
                lengths_s.append(line["time"] - left_at.pop(line["agent"]))
        return lengths_s
