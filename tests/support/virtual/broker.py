"""A broker in memory, with retained messages, outages, and the limits that real ones have."""

import asyncio
import random
from collections import Counter
from contextlib import contextmanager

from paho.mqtt.client import topic_matches_sub

from orchestrator.protocol.link import Delivery, Link
from simulators.faults.host import Partition
from simulators.faults.link import FaultyLink

LATENCY_S = 0.001
RECONNECT_S = 0.3


class MemoryBroker(Link):
    """It is its own link, which all its clients share."""

    def __init__(self):
        super().__init__()
        self.retained = {}
        self.taps = []
        self.size_limits = []
        """Each is a number of bytes, and whether it hangs up beyond that or only drops."""
        self.refuses_retained = 0
        self.unwritable = []
        self.unsubscribable = []
        self.queue_limits = []
        """How many commands of one burst get through to the agents, which share a connection."""
        self._burst = Counter()
        self._outages = 0

    @property
    def connected(self):
        return not self._outages

    def send(self, topic, payload, *, retain=False):
        if not self.connected or self._drops(topic, payload):
            return
        if retain and payload:
            self.retained[topic] = payload
        elif retain:
            self.retained.pop(topic, None)
        for tap in self.taps:
            tap(topic, payload)
        self.inject(Delivery(topic, payload))

    def hangs_up_on(self, payload, retain):
        too_large = any(hangs_up and len(payload) > most for most, hangs_up in self.size_limits)
        return too_large or (retain and self.refuses_retained > 0)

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
        self.recall(pattern)

    def _drops(self, topic, payload):
        if self.queue_limits and topic.endswith("/commands"):
            now_s = asyncio.get_running_loop().time()
            self._burst[now_s] += 1
            if self._burst[now_s] > min(self.queue_limits):
                return True
        too_large = any(len(payload) > most for most, _ in self.size_limits)
        return too_large or any(topic_matches_sub(denied, topic) for denied in self.unwritable)

    def recall(self, pattern):
        for topic, payload in self.retained.items():
            if topic_matches_sub(pattern, topic):
                self.inject(Delivery(topic, payload, retained=True))


class Connection(FaultyLink):
    """One of a service's connections over its machine's network. The broker can hang up on it."""

    def __init__(self, network, broker):
        self._hang_ups = []
        self._broker = broker
        super().__init__(network, self._hang_ups, random.Random(0))

    @property
    def refused_patterns(self):
        return set(self._broker.unsubscribable)

    @refused_patterns.setter
    def refused_patterns(self, _):
        """The broker decides."""

    def separate(self):
        return Connection(self._inner, self._broker)

    def send(self, topic, payload, *, retain=False):
        if self.connected and self._broker.hangs_up_on(payload, retain):
            self._hang_ups.append(Partition())
            asyncio.get_running_loop().call_later(RECONNECT_S, self._come_back)
        super().send(topic, payload, retain=retain)

    def recall(self, pattern):
        if self.connected:
            self._broker.recall(pattern)

    def _deliver(self, delivery):
        if not any(topic_matches_sub(each, delivery.topic) for each in self.refused_patterns):
            super()._deliver(delivery)

    def _come_back(self):
        self._hang_ups.clear()
        self.reconnect()
