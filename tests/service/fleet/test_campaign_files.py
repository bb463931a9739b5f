import json

import pytest
from structlog.testing import capture_logs

from orchestrator.errors import InputError
from orchestrator.service.fleet.campaign_files import CampaignFiles
from tests.support.small_feeder import LINES, write_campaign


def settled(files, looks=2):
    for _ in range(looks):
        files.refresh()
    return files.campaigns


def test_a_folder_may_hold_state_files_and_hidden_ones(tmp_path):
    write_campaign(tmp_path, state_file="now.yaml")
    (tmp_path / "now.yaml").write_text(json.dumps({"taps": {}}))
    (tmp_path / ".small.yaml").write_text("an editor's draft")
    files = CampaignFiles([tmp_path, tmp_path / "small.yaml"])

    with capture_logs() as logs:
        assert [campaign.name for campaign in settled(files, 6)] == ["small"]
    assert logs == []


def test_every_fault_is_named_at_the_start(tmp_path):
    with pytest.raises(InputError, match="holds no campaign"):
        CampaignFiles([tmp_path])
    (tmp_path / "twin.yaml").write_text(write_campaign(tmp_path).read_text())

    with pytest.raises(InputError) as refusal:
        CampaignFiles([tmp_path, tmp_path / "absent.yaml"])

    twin, absent = refusal.value.problems
    assert "twin.yaml: name: another campaign is small too" in twin
    assert "absent.yaml" in absent


def test_a_changed_feeder_file_is_read_once_it_has_stopped_changing(tmp_path):
    files = CampaignFiles([write_campaign(tmp_path)])
    (before,) = files.campaigns
    (tmp_path / "lines.csv").write_text(LINES + "5,6,0.5,0.5,10,5\n")

    assert settled(files, 1)[0] is before
    assert len(settled(files, 1)[0].grid.loads) == len(before.grid.loads) + 1


def test_a_refusal_is_logged_once_and_ends_when_another_file_mends_it(tmp_path):
    files = CampaignFiles([write_campaign(tmp_path)])
    write_campaign(tmp_path, feeder="new.csv")

    with capture_logs() as logs:
        assert settled(files, 10)[0].feeder.name == "lines.csv"
        assert "new.csv" in files.refusals["small"]
        (tmp_path / "new.csv").write_text(LINES)
        assert settled(files, 5)[0].feeder.name == "new.csv"
    assert [log["event"] for log in logs] == ["campaign_refused", "campaign_read"]
    assert files.refusals == {}


@pytest.mark.parametrize("given", ["", "small.yaml"], ids=["folder", "file"])
def test_a_named_path_that_goes_missing_stops_no_feeder(tmp_path, given):
    folder = tmp_path / "campaigns"
    folder.mkdir()
    write_campaign(folder)
    files = CampaignFiles([folder / given])
    folder.rename(tmp_path / "unmounted")

    with capture_logs() as logs:
        assert [campaign.name for campaign in settled(files, 4)] == ["small"]
    assert [log["event"] for log in logs] == ["campaign_refused"]
