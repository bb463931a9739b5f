"""A dispatcher's view of one feeder's topics, written from docs/report.md alone."""

import hashlib
import json
import threading

from paho.mqtt.client import CallbackAPIVersion, Client

from tests.support.processes import TIMEOUT_S, wait_until


def whole_report(messages, feeder):
    """From the last payload of each topic. None if there is no report, or parts are missing."""
    topic = f"gridprobe/{feeder}/report"
    if not messages.get(topic):
        return None
    report = json.loads(messages[topic])
    if "parts" not in report:
        return report
    parts = [messages.get(f"{topic}/parts/{number + 1}") for number in range(report["parts"])]
    text = "".join(json.loads(part)["text"] for part in parts if part)
    is_whole = hashlib.sha256(text.encode()).hexdigest().startswith(report["digest"])
    return json.loads(text) if is_whole else None


class Dispatcher:
    """A plain paho subscriber. Use as a context manager."""

    def __init__(self, port, feeder):
        self._port, self._feeder = port, feeder
        self._topic = f"gridprobe/{feeder}/report"
        self._messages = {}
        self.received = []
        """Every message on the report's own topic, which is all that an older subscriber sees."""

    def __enter__(self):
        subscribed = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        filters = [(self._topic, 1), (f"{self._topic}/parts/+", 1)]
        client.on_connect = lambda *_: client.subscribe(filters)
        client.on_subscribe = lambda *_: subscribed.set()
        client.on_message = self._receive
        client.connect("127.0.0.1", self._port)
        client.loop_start()
        assert subscribed.wait(TIMEOUT_S)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def wait_for(self, **fields):
        def held():
            report = whole_report(self._messages, self._feeder)
            return report and fields.items() <= report.items() and report

        return wait_until(held, f"a report with {fields}")

    def _receive(self, _client, _data, message):
        if message.topic == self._topic and message.payload:
            self.received.append(json.loads(message.payload))
        self._messages[message.topic] = message.payload
