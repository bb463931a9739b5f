"""A broker in memory, with retained messages and outages."""

import asyncio
from contextlib import contextmanager

from paho.mqtt.client import topic_matches_sub

from orchestrator.protocol.link import Delivery, Link

LATENCY_S = 0.001


class MemoryBroker(Link):
    """It is its own link, which all its clients share."""

    def __init__(self):
        super().__init__()
        self.retained = {}
        self.taps = []
        self._outages = 0

    @property
    def connected(self):
        return not self._outages

    def send(self, topic, payload, *, retain=False):
        if not self.connected:
            return
        if retain:
            self.retained[topic] = payload
        for tap in self.taps:
            tap(topic, payload)
        self.inject(Delivery(topic, payload))

    def inject(self, delivery):
        asyncio.get_running_loop().call_later(LATENCY_S, self._deliver, delivery)

    @contextmanager
    def outage(self):
        self._outages += 1
        self.retained.clear()
        yield
        self._outages -= 1
        for pattern in list(self._listeners):
            self._subscribe(pattern)

    def _subscribe(self, pattern):
        asyncio.get_running_loop().call_later(LATENCY_S, self._subscribed, pattern)
        for topic, payload in self.retained.items():
            if topic_matches_sub(pattern, topic):
                self.inject(Delivery(topic, payload, retained=True))
