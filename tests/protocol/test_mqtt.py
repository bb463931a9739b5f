import psutil

from orchestrator.protocol.embedded import embedded_broker
from orchestrator.protocol.mqtt import MqttLink
from tests.support.brokers import Mosquitto
from tests.support.processes import until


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
