"""The baseline for many agents: aiomqtt and asyncio alone, with no checks and no state."""

import asyncio
import gc
import socket
import time
from contextlib import AsyncExitStack
from multiprocessing.synchronize import Event

import aiomqtt

from benchmarks.step_log import SLOT_S, STEPS, StepLog
from orchestrator.protocol import messages, topics, wire
from orchestrator.protocol.broker import Broker
from orchestrator.protocol.mqtt import MAX_IN_FLIGHT

FEEDER = "bare"
NO_DELAY = [(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)]
VERDICT = wire.encode(messages.Verdict(cycle_id="north-20270104T000000Z-000000"))
NOTICE_S = 2.0


def _client(broker: Broker, **options: int) -> aiomqtt.Client:
    return aiomqtt.Client(broker.host, broker.port, socket_options=NO_DELAY, **options)


def serve_bare(ready: Event, agents: list[str], broker: Broker, log: StepLog) -> None:
    """Each connection answers a plan without reading it. Any other message is a time to start."""

    async def answer(client: aiomqtt.Client, agent: str) -> None:
        topic, steps = topics.events(FEEDER, agent), log.of(agent)
        async for message in client.messages:
            if message.payload.startswith(b"{"):
                await client.publish(topic, VERDICT, qos=1)
                continue
            for step in range(STEPS):
                await asyncio.sleep(float(message.payload) + step * SLOT_S - time.time())
                steps[step] = time.time()

    async def serve() -> None:
        async with AsyncExitStack() as stack, asyncio.TaskGroup() as tasks:
            for agent in agents:
                client = await stack.enter_async_context(_client(broker))
                await client.subscribe(topics.commands(FEEDER, agent), qos=1)
                tasks.create_task(answer(client, agent))
            gc.freeze()
            ready.set()

    asyncio.run(serve())


async def bare_cycle(broker: Broker, agents: list[str], plan: bytes) -> tuple[float, float]:
    """The seconds from the first plan sent to the last verdict received, and the probe's start."""
    async with _client(broker, max_concurrent_outgoing_calls=MAX_IN_FLIGHT) as client:

        def send_to_all(payload: bytes) -> asyncio.Future[list[None]]:
            return asyncio.gather(
                *(client.publish(topics.commands(FEEDER, id_), payload, qos=1) for id_ in agents)
            )

        client.pending_calls_threshold = len(agents)
        await client.subscribe(topics.all_events(FEEDER), qos=1)
        began = time.perf_counter()
        sending = send_to_all(plan)
        for _ in agents:
            await anext(client.messages)
        exchange_s = time.perf_counter() - began
        await sending
        start_at = time.time() + NOTICE_S
        await send_to_all(str(start_at).encode())
        await asyncio.sleep(start_at + STEPS * SLOT_S - time.time())
    return exchange_s, start_at
