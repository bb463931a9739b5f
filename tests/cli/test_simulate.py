import pytest
from typer.testing import CliRunner

from orchestrator.cli.app import app
from orchestrator.errors import InputError
from orchestrator.protocol.embedded import free_port
from tests.support import CONFIGS
from tests.support.small_feeder import write_campaign

NOWHERE = f"--broker=mqtt://127.0.0.1:{free_port()}"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Give --broker URL"),
        ([NOWHERE, "--legacy"], "go with --sunspec"),
        ([NOWHERE, "--without=inv-4"], "no device is 'inv-4'. Did you mean"),
        ([NOWHERE, "--trace=absent/trace"], "trace: cannot be written"),
        (["--sunspec=1", "--dnp3=2"], "not both"),
        ([NOWHERE, "--loads=absent.csv"], "absent.csv"),
        (["--sunspec=65535"], "3 devices from port 65535"),
        ([NOWHERE, "--without=inv-*", "--scenario=crash.yaml"], "cannot strike inv-3"),
    ],
)
def test_bad_usage_is_explained(tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("orchestrator.logs.configure_logging", lambda _: None)
    (tmp_path / "crash.yaml").write_text("faults: [{kind: crash, agent: inv-3}]")
    command = ["simulate", str(write_campaign(tmp_path)), *arguments]
    with pytest.raises(InputError, match=message):
        CliRunner().invoke(app, command, catch_exceptions=False)


def test_a_simulated_history_replaces_no_file_and_needs_customers(tmp_path):
    def simulate_history(campaign, out):
        arguments = ["simulate-history", str(CONFIGS / campaign), "--out", str(out)]
        CliRunner().invoke(app, arguments, catch_exceptions=False)

    (tmp_path / "readings.csv").write_text("mine")
    with pytest.raises(InputError, match="is not empty"):
        simulate_history("demo.yaml", tmp_path)
    with pytest.raises(InputError, match="cannot be written"):
        simulate_history("demo.yaml", tmp_path / "readings.csv")
    with pytest.raises(InputError, match="states load_prior"):
        simulate_history("baran-wu-33.yaml", tmp_path / "new")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]
