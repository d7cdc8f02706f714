"""Logging as text or JSON, one line to a record whatever users or peers put in it."""

import json
import logging
import sys
import time
from collections import OrderedDict
from datetime import UTC, datetime
from enum import StrEnum

from mbms_operator.support.text import describe, printable

_QUIET_SECONDS = 300.0
_MOST_REMEMBERED = 1024
_quiet_until: OrderedDict[tuple[str, str], float] = OrderedDict()


class LogFormat(StrEnum):
    TEXT = "text"
    JSON = "json"


class LogLevel(StrEnum):
    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class _Formatter(logging.Formatter):
    def __init__(self, style: LogFormat) -> None:
        super().__init__()
        self._as_json = style is LogFormat.JSON

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message = printable(record.getMessage(), 4000)
        trace = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            fields = {"time": time, "level": record.levelname.lower(), "logger": record.name, "message": message}
            return json.dumps(fields | ({"exception": trace} if trace else {}))
        lines = [f"{time} {record.levelname:<7} {message}", *(f"    {printable(line)}" for line in trace.splitlines())]
        return "\n".join(lines)


def log_setback(log: logging.Logger, error: BaseException, what: str, *arguments: object) -> None:
    """For a failure that is tried again. Each new cause is a warning, and its repeats for a while are debug lines."""
    key, now = (what, describe(error)), time.monotonic()
    is_news = now >= _quiet_until.get(key, now)
    if is_news:
        _quiet_until.pop(key, None)
        _quiet_until[key] = now + _QUIET_SECONDS
        if len(_quiet_until) > _MOST_REMEMBERED:
            _quiet_until.popitem(last=False)
    log.log(logging.WARNING if is_news else logging.DEBUG, f"{what}: %s", *arguments, str(error) or key[1])


def configure_logging(style: LogFormat = LogFormat.TEXT, level: LogLevel = LogLevel.INFO) -> None:
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(style))
    # Libraries stay at warnings, because their debug output may hold credentials.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("mbms_operator").setLevel(level.upper())
    logging.captureWarnings(True)
