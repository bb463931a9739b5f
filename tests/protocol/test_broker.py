import pytest

from orchestrator.errors import InputError
from orchestrator.protocol.broker import Broker


@pytest.mark.parametrize(
    ("url", "read_as"),
    [
        ("mqtt://localhost", "mqtt://localhost:1883"),
        ("MQTT://127.0.0.1:1999/", "mqtt://127.0.0.1:1999"),
        ("mqtt://[::1]:1883", "mqtt://[::1]:1883"),
        ("mqtts://broker.example", "mqtts://broker.example:8883"),
    ],
)
def test_urls(url, read_as):
    assert Broker.at(url).url == read_as


@pytest.mark.parametrize(
    "url", ["localhost:1883", "http://localhost", "mqtt://", "mqtt://localhost:x", "mqtt://a..b"]
)
def test_a_bad_url_gets_the_right_form(url):
    with pytest.raises(InputError, match="write it as mqtt://host:port"):
        Broker.at(url)


@pytest.mark.parametrize("host", ["broker.example", "192.0.2.1", "localhost.example"])
def test_plain_mqtt_beyond_loopback_needs_an_opt_in(host):
    with pytest.raises(InputError, match="--allow-plain-mqtt"):
        Broker.at(f"mqtt://{host}")
    assert Broker.at(f"mqtt://{host}", allow_plain=True).tls is None


def test_a_password_comes_from_a_file_or_the_environment_never_the_url(tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDPROBE_MQTT_USERNAME", "me")
    monkeypatch.setenv("GRIDPROBE_MQTT_PASSWORD", "from-environment")
    (tmp_path / "password").write_bytes(b"from-file\r\n")

    assert Broker.at("mqtt://localhost").password == "from-environment"
    assert Broker.at("mqtt://localhost", tmp_path).password == "from-file"
    with pytest.raises(InputError) as refusal:
        Broker.at("mqtt://me:hunter2@localhost")
    assert "hunter2" not in str(refusal.value)


def test_unusable_credentials_are_bad_input(tmp_path):
    (tmp_path / "ca.crt").write_text("not a certificate")
    with pytest.raises(InputError, match="cannot load the certificates"):
        Broker.at("mqtts://localhost", tmp_path)
    with pytest.raises(InputError, match="no such folder"):
        Broker.at("mqtts://localhost", tmp_path / "absent")
