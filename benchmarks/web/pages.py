"""How soon the dashboard answers in Chromium with no GPU: three feeders' diagrams, and a fleet.

Each feeder has one simulated cycle. A gesture is timed until the frame after its drawing.

    python -m benchmarks.web.pages [--screenshots DIR]
"""

import argparse
import statistics
import time
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

from orchestrator.campaign.starter.starter import demo_campaign
from orchestrator.logs import configure_logging
from tests.support import SHARED
from tests.support.browser import chromium, new_page
from tests.support.stored import estimated_cycle, example, moved, store
from tests.support.web import open_database, served_in_a_thread

FEEDERS = {"IEEE 123": "ieee123/IEEE123Master.dss", "IEEE 8500": "ieee8500/Master.dss"}
FLEET = 200
NEXT_FRAME = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"
TIMED = """async () => {
    const canvas = document.querySelector("canvas"), times = [];
    const press = (key) => canvas.dispatchEvent(new KeyboardEvent("keydown", {key}));
    for (let turn = 0; turn < 15; turn++) {
        const began = performance.now();
        ACTION;
        await NEXT_FRAME;
        times.push(performance.now() - began);
    }
    return times;
}""".replace("NEXT_FRAME", NEXT_FRAME)
GESTURES = {
    "idle": "",
    "zoom": "press(turn % 2 ? '-' : '+')",
    "next bus": "press(turn % 2 ? 'ArrowRight' : 'ArrowUp')",
    "recolour": "document.querySelectorAll('[name=\"Colour by\"]')[(turn + 1) % 3].click()",
}
FILTER = "document.querySelectorAll('[name=Show]')[turn % 2 ? 0 : 2].click()"


def opened(browser, url, ready):
    page, began = new_page(browser), time.perf_counter()
    page.goto(url)
    page.wait_for_selector(ready)
    page.evaluate(NEXT_FRAME)
    return page, time.perf_counter() - began


def gesture_ms(page, action):
    return statistics.median(page.evaluate(TIMED.replace("ACTION", action)))


def time_diagram(browser, name, campaign, report, screenshots):
    with TemporaryDirectory() as folder:
        with open_database(Path(folder)) as database:
            store(database, campaign, [moved(report, datetime.now(UTC))])
        with served_in_a_thread(Path(folder)) as site:
            page, first_s = opened(browser, site.url, ".ramp")
            page.wait_for_selector(".chart .main-svg")
            if screenshots:
                page.screenshot(path=screenshots / f"{name}.png", full_page=True)
            times = "".join(f"{gesture_ms(page, action):>10.0f}" for action in GESTURES.values())
            print(f"{name:<10}{len(campaign.grid.phase_nodes):>7}{first_s:>9.2f}{times}")
            assert not page.faults, page.faults
            page.close()


def time_fleet(browser, screenshots):
    campaign, report = example()
    with TemporaryDirectory() as folder:
        with open_database(Path(folder)) as database:
            for name in (f"feeder-{number:03}" for number in range(FLEET)):
                cycle = moved(report, datetime.now(UTC), name)
                store(database, campaign.model_copy(update={"name": name}), [cycle])
        with served_in_a_thread(Path(folder)) as site:
            page, first_s = opened(browser, site.url, f"tbody tr:nth-child({FLEET})")
            if screenshots:
                page.screenshot(path=screenshots / "fleet.png")
            filter_ms = gesture_ms(page, FILTER)
            print(f"{FLEET} feeders: open in {first_s:.2f} s, filter in {filter_ms:.0f} ms")
            page.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--screenshots", type=Path)
    screenshots = parser.parse_args().screenshots
    configure_logging("error")
    cases = {"33-bus": example()}
    for name, path in FEEDERS.items():
        campaign = demo_campaign(SHARED / "feeders" / path)
        cases[name] = campaign, estimated_cycle(campaign)
    with chromium() as browser:
        titles = "".join(f"{name:>10}" for name in GESTURES)
        print(f"{'':<10}{'buses':>7}{'open, s':>9}{titles}  (median ms)")
        for name, case in cases.items():
            time_diagram(browser, name, *case, screenshots)
        time_fleet(browser, screenshots)


if __name__ == "__main__":
    main()
