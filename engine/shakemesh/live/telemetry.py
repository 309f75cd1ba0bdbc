"""Metrics, structured logs, and JSON that any parser takes."""

import json
import logging
import math
from datetime import UTC, datetime
from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_LOGGER = logging.getLogger("shakemesh.live")
_SECONDS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 30)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        own: dict[str, Any] = {"namespace": "shakemesh", "registry": registry}
        self.reports = Counter("reports", "Reports received", ["input", "outcome"], **own)
        self.refusals = Counter("refusals", "Messages refused whole", ["status"], **own)
        self.revisions = Counter("revisions", "Revisions published", **own)
        self.alerts = Counter("alerts", "Alerts fired", **own)
        self.failures = Counter("failures", "Work that failed", ["stage"], **own)
        self.stage = Histogram(
            "stage_seconds", "Latency of each stage", ["stage"], buckets=_SECONDS, **own
        )
        self.queue = Gauge("queued_reports", "Reports on disk but not yet in a map", **own)
        self.open_events = Gauge("open_events", "Open events", **own)
        self.mqtt_connected = Gauge("mqtt_connected", "1 while the broker is connected", **own)


def log(message: str, level: int = logging.INFO, trace: bool = False, **facts: Any) -> None:
    _LOGGER.log(level, message, exc_info=trace, extra={"facts": facts})


class JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        entry = {"time": time, "level": record.levelname.lower(), "message": record.getMessage()}
        trace = {"trace": self.formatException(record.exc_info)} if record.exc_info else {}
        return to_json(entry | getattr(record, "facts", {}) | trace)


def to_json(value: Any) -> str:
    """NaN becomes null."""
    return json.dumps(_finite(value), separators=(",", ":"), default=str)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
