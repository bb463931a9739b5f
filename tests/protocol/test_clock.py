import asyncio
import gc
import weakref

import pytest

from orchestrator.protocol.clock import monotonic, sleep_until
from tests.support.virtual.loop import run_virtually, virtual


async def woken_at(due_s):
    await sleep_until(due_s)
    return monotonic()


@virtual
async def test_sleepers_of_one_millisecond_wake_together_and_none_early():
    woken_s = await asyncio.gather(*map(woken_at, [1.0001, 1.0009, 1.0011, 2.0]))
    assert woken_s == pytest.approx([1.001, 1.001, 1.002, 2.0])


@virtual
async def test_an_instant_that_has_passed_is_not_waited_for():
    await sleep_until(5.0)
    assert [await woken_at(due_s) for due_s in (5.0, 1.0, -1.0)] == [5.0, 5.0, 5.0]


@virtual
async def test_a_cancelled_sleeper_ends_at_once_and_the_others_still_wake():
    first, second = (asyncio.create_task(woken_at(3.0)) for _ in range(2))
    await asyncio.sleep(1)
    first.cancel()
    await asyncio.wait([first])
    assert (first.cancelled(), monotonic(), await second) == (True, 1.0, 3.0)


@pytest.mark.parametrize("collecting", [True, False])
def test_no_garbage_is_collected_until_every_sleeper_has_had_its_turn(collecting):
    async def collecting_on_waking():
        await sleep_until(1.0)
        return gc.isenabled()

    async def main():
        return await asyncio.gather(*(collecting_on_waking() for _ in range(3))), gc.isenabled()

    try:
        gc.enable() if collecting else gc.disable()
        assert run_virtually(main()) == ([False] * 3, collecting)
    finally:
        gc.enable()


def test_a_loop_that_closes_before_its_alarm_is_not_kept():
    async def main():
        await asyncio.wait([asyncio.create_task(woken_at(100.0))], timeout=1)
        return weakref.ref(asyncio.get_running_loop())

    loop = run_virtually(main())
    gc.collect()
    assert loop() is None
