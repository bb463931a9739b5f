"""A running service takes in a new day's meter file, and keeps it through a restart."""

from datetime import UTC, datetime, timedelta

from tests.support import GRIDPROBE
from tests.support.brokers import Mosquitto
from tests.support.processes import Process, json_lines, wait_until
from tests.support.small_feeder import write_campaign


def deliver(folder, day):
    hours = [day + timedelta(hours=hour + 1) for hour in range(24)]
    rows = [f"{end:%Y-%m-%dT%H:%MZ},{50 + end.hour},{40 + end.hour % 5}" for end in hours]
    (folder / "next.tmp").write_text("\n".join(["time,2,4", *rows]))
    (folder / "next.tmp").rename(folder / "ami" / f"{day:%Y-%m-%d}.csv")
    return f"Meter data up to {hours[-1]:%Y-%m-%d %H:%M} UTC was taken in."


def test_each_new_file_is_taken_in_once(tmp_path):
    (tmp_path / "ami").mkdir()
    campaign = write_campaign(tmp_path, meter_history="ami", dispatch_every_min=0.1)
    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    with Mosquitto(tmp_path) as broker:
        common = campaign, "--broker", broker.url
        options = "--data-dir", tmp_path / "data", "--now", "--json", "--http", "off"
        meters = "--meter-history", tmp_path / "elsewhere"
        service = Process(tmp_path / "service", GRIDPROBE, "run", *common, *options)

        def estimated_with(words):
            reports = [x for x in json_lines(service.stdout) if x["valid"]]
            return [x for x in reports if words in " ".join(x["notes"])]

        with Process(tmp_path / "simulator", GRIDPROBE, "simulate", *common, *meters), service:
            wait_until(lambda: estimated_with("No new meter data"), "a cycle with an empty folder")
            for days_ago in (5, 4, 3, 2, 1):
                note = deliver(tmp_path, today - timedelta(days=days_ago))
                if days_ago < 3:
                    wait_until(lambda note=note: note in service.stdout, note)
            service.kill()
            service.start()
            [first, *_] = wait_until(lambda: estimated_with(""), "a cycle after the restart")
    assert not [note for note in first["notes"] if "eter data" in note]
