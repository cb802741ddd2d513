"""The log of the services, which is written to stderr as one JSON object a line."""

import json
import logging
from datetime import UTC, datetime

from aiokafka.errors import KafkaError

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_LEVELS = {
    "foreband": logging.INFO,
    "aiokafka": logging.CRITICAL,  # it logs every retry; the engine reports what comes of them
    "aiohttp.server": logging.CRITICAL,  # it quotes malformed requests, with their headers
}


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **{name: value for name, value in vars(record).items() if name not in _STANDARD},
        }
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Filter out the Kafka errors that asyncio logs for a failed producer's unawaited futures."""
    return not (record.exc_info and isinstance(record.exc_info[1], KafkaError))


def log_as_json() -> None:
    """Make all of this process's logs and warnings JSON lines, with a call's `extra` as fields."""
    handler = logging.StreamHandler()
    handler.setFormatter(_JsonLines())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    logging.getLogger("asyncio").addFilter(_is_worth_logging)
    for name, level in _LEVELS.items():
        logging.getLogger(name).setLevel(level)
