"""The monitoring of a worker: its Prometheus metrics, its HTTP routes and its live page."""

from foreband.stream.monitor.live import Live
from foreband.stream.monitor.metrics import Metrics
from foreband.stream.monitor.monitor import Monitor
from foreband.stream.monitor.web import Health, routes

__all__ = ["Health", "Live", "Metrics", "Monitor", "routes"]
