"""Clean exits on Ctrl-C and SIGTERM."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress


def run_until_signalled(main: Coroutine[object, object, None]) -> None:
    """Run `main`, and cancel it at the first signal. Later ones cannot cut its clean-up short."""

    async def supervise() -> None:
        task = asyncio.create_task(main)

        def stop() -> None:
            if not task.cancelling():
                task.cancel()

        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):  # Windows: asyncio itself handles Ctrl-C
                asyncio.get_running_loop().add_signal_handler(number, stop)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(supervise())
