import psutil

from orchestrator.protocol.echo import Echo
from orchestrator.protocol.embedded import embedded_broker
from orchestrator.protocol.mqtt import MqttLink
from tests.support.brokers import Mosquitto, refusing
from tests.support.processes import TIMEOUT_S, until


async def test_it_hears_again_after_a_broker_restart_and_sends_nothing_stale(tmp_path):
    heard, connections = [], []
    with Mosquitto(tmp_path) as broker:
        async with MqttLink(broker.address) as link:
            with link.listening("a/+", heard.append, lambda: connections.append(1)):
                await until(lambda: connections, "the subscription")
                broker.kill()
                await until(lambda: not link.connected, "the loss")
                link.send("a/b", b"stale")
                broker.start()
                await until(lambda: len(connections) == 2, "the second subscription")
                link.send("a/b", b"fresh")
                await until(lambda: heard, "the message")

    assert [delivery.payload for delivery in heard] == [b"fresh"]


async def test_leaving_flushes_the_outbox_and_a_retained_message_is_marked(tmp_path):
    heard = []
    with Mosquitto(tmp_path) as broker:
        async with MqttLink(broker.address) as link:
            await until(lambda: link.connected, "the connection")
            for number in range(200):
                link.send("report", str(number).encode(), retain=True)
        async with MqttLink(broker.address) as link:
            with link.listening("report", heard.append):
                await until(lambda: heard, "the retained message")

    assert [(delivery.payload, delivery.retained) for delivery in heard] == [(b"199", True)]


async def test_the_embedded_broker_is_on_loopback_and_carries_a_large_report():
    heard, report = [], b"x" * 500_000
    with embedded_broker() as broker:
        children = psutil.Process().children()
        listening = {
            connection.laddr.ip
            for child in children
            for connection in child.net_connections()
            if connection.laddr.port == broker.port
        }
        async with MqttLink(broker) as link:
            with link.listening("report", heard.append, lambda: link.send("report", report)):
                await until(lambda: heard, "the report")

    assert listening == {"127.0.0.1"}
    assert heard[0].payload == report


async def test_a_message_that_the_broker_hangs_up_on_is_held_back_after_two_tries(tmp_path):
    heard, connections = [], []

    def send_both():
        connections.append(1)
        link.send("a/b", b"x" * 5000)
        link.send("a/b", b"small")

    with Mosquitto(tmp_path, more="max_packet_size 2000") as broker:
        async with MqttLink(broker.address) as link:
            with link.listening("a/+", heard.append, send_both):
                await until(lambda: heard, "the small message")
                assert (len(connections), link.oversized_bytes) == (3, 5000)
                broker.kill()
                await until(lambda: link.oversized_bytes is None, "a fresh start")


async def test_a_refused_subscription_is_known_and_asked_for_again(tmp_path, monkeypatch):
    monkeypatch.setattr("orchestrator.protocol.mqtt.SUBSCRIBE_AGAIN_S", 0.05)
    with Mosquitto(tmp_path, more=refusing(tmp_path, "a") + "\nlog_type all") as broker:
        async with MqttLink(broker.address) as link:
            with link.listening("a", print), link.listening("b", print):
                await until(lambda: broker.log.count("Sending SUBACK") > 2, "further requests")
                assert link.refused_patterns == {"a"}


async def test_the_embedded_broker_sends_a_retained_message_again_when_asked():
    with embedded_broker() as broker:
        async with MqttLink(broker) as link:
            echo = Echo(link, TIMEOUT_S / 10)
            with link.listening("report", echo.hear, echo.on_connect):
                assert await echo.connected()
                for payload in (b"first", b"second", b"third"):
                    assert await echo.send("report", payload, retain=True) == "echoed"
                    assert await echo.retained("report") == payload
