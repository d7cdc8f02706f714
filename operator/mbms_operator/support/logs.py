"""This module configures logging as text or JSON, and keeps repeated failures from flooding the log.

The commands call `configure_logging` when they start. Messages may quote users and peers, so each message is escaped to
one line of bounded length, and cannot pass for another record. A line about an object or a peer passes the result of
`about`, `about_object` or `about_bmsc` as `extra`, and the JSON format then has those fields to query by.
"""

import json
import logging
import sys
import time
from collections import OrderedDict
from collections.abc import Mapping
from datetime import UTC, datetime
from enum import StrEnum

from mbms_operator.support.text import describe, printable

_MAX_MESSAGE_LENGTH = 4000
_QUIET_SECONDS = 300.0
"""After a warning, the same failure is logged only at debug level for this long."""
_MAX_REMEMBERED_FAILURES = 1024
_quiet_until: OrderedDict[tuple[str, str], float] = OrderedDict()
"""This maps a message template and a cause to the time when they may be a warning again. The oldest comes first."""


LogExtra = Mapping[str, object]
"""This is the type of logging's argument `extra`."""


class LogFormat(StrEnum):
    """These are the values of `--log-format`."""

    TEXT = "text"
    JSON = "json"


class LogLevel(StrEnum):
    """These are the values of `--log-level`."""

    DEBUG = "debug"
    INFO = "info"
    WARNING = "warning"
    ERROR = "error"


class _Formatter(logging.Formatter):
    """This formatter writes a record as one line. In the text format, a traceback follows on indented lines."""

    def __init__(self, style: LogFormat) -> None:
        super().__init__()
        self._as_json = style is LogFormat.JSON

    def format(self, record: logging.LogRecord) -> str:
        timestamp = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        message = printable(record.getMessage(), _MAX_MESSAGE_LENGTH)
        traceback = self.formatException(record.exc_info) if record.exc_info else ""
        if self._as_json:
            fields = {"time": timestamp, "level": record.levelname.lower(), "logger": record.name, "message": message}
            fields |= getattr(record, "fields", {})
            if traceback:
                fields["exception"] = traceback
            return json.dumps(fields)
        lines = [f"{timestamp} {record.levelname:<7} {message}"]
        lines += [f"    {printable(line)}" for line in traceback.splitlines()]
        return "\n".join(lines)


def about(**fields: str | float | None) -> LogExtra:
    """Return the `extra` that adds these fields to a JSON line. Fields that are None or empty are left out."""
    return {"fields": {name: value for name, value in fields.items() if value is not None and value != ""}}


def about_object(kind: str, key: tuple[str, str], **fields: str | float | None) -> LogExtra:
    """Return the `extra` for a line about the object with this namespace and name."""
    namespace, name = key
    if kind == "Bmsc":
        fields["bmsc"] = name
    return about(kind=kind, namespace=namespace, name=name, **fields)


def about_bmsc(name: str, **fields: str | float | None) -> LogExtra:
    return about_object("Bmsc", ("", name), **fields)


def record_at(wall: float, log: logging.Logger, level: int, message: str, extra: LogExtra) -> logging.LogRecord:
    """Return a record for `log.handle` that carries an earlier Unix time than that of its writing."""
    record = log.makeRecord(log.name, level, "", 0, message, (), None, extra=extra)
    record.created = wall
    return record


def log_setback(
    log: logging.Logger, error: BaseException, what: str, *arguments: object, extra: LogExtra | None = None
) -> None:
    """Log a failure that will be retried. `what` is a message template for `arguments`, and the error is appended.

    Each new cause is a warning. Repeats of the same template and cause are debug lines for the next five minutes,
    whatever their `arguments`.
    """
    cause = describe(error)
    key = (what, cause)
    now = time.monotonic()
    should_warn = now >= _quiet_until.get(key, now)
    if should_warn:
        _quiet_until.pop(key, None)  # The key moves to the end, so that it is evicted last.
        _quiet_until[key] = now + _QUIET_SECONDS
        if len(_quiet_until) > _MAX_REMEMBERED_FAILURES:
            _quiet_until.popitem(last=False)
    level = logging.WARNING if should_warn else logging.DEBUG
    log.log(level, f"{what}: %s", *arguments, str(error) or cause, extra=extra)


def configure_logging(style: LogFormat = LogFormat.TEXT, level: LogLevel = LogLevel.INFO) -> None:
    """Send all logs and Python warnings to standard error. `level` applies only to this project's loggers."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter(style))
    # Libraries stay at warnings, because their debug output may hold credentials.
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("mbms_operator").setLevel(level.upper())
    logging.captureWarnings(True)
