"""A monitor that follows its file, and remembers what it was last asked."""

import datetime
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from torchrisk.errors import InputError, printable
from torchrisk.monitoring.feed import Feed
from torchrisk.proxies import Monitor
from torchrisk.proxies.storage import load_monitor

HISTORY = 2000
_DRIVERS = 8

Preparer = Callable[[Monitor], Callable[..., dict[str, Any]]]
"""Gives a monitor's what-if: from a time, the factors, quantities and rows of trades, to its answer."""


class LiveMonitor:
    """A request takes `monitor` once, so no reload changes it halfway. A file that will not load changes nothing."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        settings: Mapping[str, Any],
        feed: Mapping[str, Any] | None = None,
        whatif: Preparer | None = None,
    ) -> None:
        self._path, self._settings, self._lock = Path(path), settings, threading.Lock()
        self._stamp = self._file_stamp()
        self.monitor = load_monitor(self._path).configured(**settings)
        self.feed, self._prepare = Feed(self.monitor, **feed or {}), whatif
        self.whatif = None if whatif is None else (self.monitor, whatif(self.monitor))
        self.loaded = _now()
        self.reloads = self.failures = 0
        self.error: str | None = None
        self._history: deque[dict[str, Any]] = deque(maxlen=HISTORY)
        self._latest: tuple[Monitor, tuple[float, Any], str] | None = None

    def refresh(self, *, force: bool = False) -> None:
        """Load the file if it has changed."""
        with self._lock:
            stamp = self._file_stamp()
            if stamp == self._stamp and not force:
                return
            self._stamp = stamp
            try:
                monitor = load_monitor(self._path).configured(**self._settings)
                feed = Feed(monitor, partial=self.feed.partial, limit=self.feed.limit)
                whatif = None if self._prepare is None else (monitor, self._prepare(monitor))
            except (InputError, OSError) as error:
                self.error, self.failures = str(error), self.failures + 1
                print(f"warning: the old monitor stays. {printable(str(error))}", file=sys.stderr, flush=True)
                return
            if _question(monitor) != _question(self.monitor):
                self._history.clear()
                self._latest = None
            if (monitor.factors, monitor.asof) == (self.monitor.factors, self.monitor.asof):
                feed.known = self.feed.known
            feed.is_breached, feed.breaches = self.feed.is_breached, self.feed.breaches
            self.feed, self.whatif = feed, whatif
            self.monitor, self.loaded, self.error, self.reloads = monitor, _now(), None, self.reloads + 1
            print("Loaded the monitor again.", file=sys.stderr, flush=True)

    def record(self, monitor: Monitor, answers: Sequence[dict[str, Any]], last: tuple[float, Any]) -> None:
        self._history.extend(answers[-HISTORY:])
        self._latest = monitor, last, _now()

    def description(self) -> dict[str, Any]:
        monitor = self.monitor
        own = {key: getattr(monitor, key) for key in ("factors", "horizon", "asof", "threshold", "level", "confidence")}
        info = {key: monitor.info[key] for key in ("method", "covers", "updates", "warnings")}
        state: dict[str, Any] = {"loaded": self.loaded, "reloads": self.reloads, "reload_error": self.error}
        state |= {"limit": self.feed.limit, "partial": self.feed.partial, "whatif": self.whatif is not None}
        return own | {"ratings": dict(map(tuple, monitor.ratings))} | info | state

    def recent(self) -> dict[str, Any]:
        """The latest answers, and what drives the last."""
        latest, answers = self._latest, list(self._history.copy())
        drivers = [] if latest is None else list(latest[0].drivers(*latest[1]).items())[:_DRIVERS]
        risks = list(latest[0].risk_drivers(*latest[1]).items())[:_DRIVERS] if latest and latest[0].loss_fit else []
        return {
            "monitor": self.description(),
            "answers": answers,
            "received": latest and latest[2],
            "drivers": [{"factor": name, "change": change} for name, change in drivers],
            "risk_drivers": [{"underlying": name, "change": change} for name, change in risks],
        }

    def last_state(self) -> tuple[float, Any]:
        """That of the last answer, or else today's."""
        return (0.0, self.monitor.today) if self._latest is None else self._latest[1]

    def _file_stamp(self) -> tuple[int, ...] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _question(monitor: Monitor) -> tuple[Any, ...]:
    return monitor.factors, monitor.horizon, monitor.threshold, monitor.asof


def _now() -> str:
    return datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
