"""`python -m tests.support.doomed_service STEP ARGUMENTS`: gridprobe, killed as STEP begins."""

import os
import signal
import sys

if __name__ == "__main__":
    from orchestrator.cli.app import main
    from orchestrator.service.reporting.events import EventHub

    fatal_step = sys.argv.pop(1)
    emit = EventHub.emit

    def emit_or_die(hub, event):
        if event.kind == "step" and event.step == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)
        emit(hub, event)

    EventHub.emit = emit_or_die
    main()
