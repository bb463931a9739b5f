"""Structured logs on standard error: readable on a terminal, JSON anywhere else."""

import logging
import sys
from typing import Literal

import structlog

Logger = structlog.typing.FilteringBoundLogger
LogLevel = Literal["debug", "info", "warning", "error"]


def get_logger(**context: object) -> Logger:
    """A logger that puts `context`, such as feeder, cycle and agent, on each event."""
    logger: Logger = structlog.get_logger(**context)
    return logger


def configure_logging(level: LogLevel = "info") -> None:
    """Send our events, and the warnings of the libraries we use, through one formatter."""
    stamps: list[structlog.typing.Processor] = [
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso", utc=True),
    ]
    handler = _CurrentStderr()
    handler.setFormatter(
        structlog.stdlib.ProcessorFormatter(
            foreign_pre_chain=[*stamps, structlog.stdlib.add_logger_name],
            processors=[structlog.stdlib.ProcessorFormatter.remove_processors_meta, *_renderers()],
        )
    )
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    ours = logging.getLogger("gridprobe")
    ours.setLevel(level.upper())
    structlog.configure(
        processors=[*stamps, structlog.stdlib.ProcessorFormatter.wrap_for_formatter],
        wrapper_class=structlog.make_filtering_bound_logger(ours.level),
        logger_factory=lambda *_: ours,
    )


def _renderers() -> list[structlog.typing.Processor]:
    if sys.stderr.isatty():
        # The default traceback prints local variables, which may hold a password.
        return [structlog.dev.ConsoleRenderer(exception_formatter=structlog.dev.plain_traceback)]
    return [structlog.processors.format_exc_info, structlog.processors.JSONRenderer()]


class _CurrentStderr(logging.Handler):
    """Looks standard error up at each event, because a live display replaces it."""

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(self.format(record), file=sys.stderr, flush=True)
        except (OSError, ValueError):  # a full disk or a closed pipe must not stop a probe's revert
            self.handleError(record)
