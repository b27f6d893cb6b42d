"""What lies between a feed and a monitor: factors that were not sent again, and the limit on risk."""

import sys
from collections.abc import Mapping, MutableMapping
from typing import Any

from torchrisk.errors import InputError, flag, number
from torchrisk.names import Names
from torchrisk.proxies import Monitor


class Feed:
    """With `partial`, a factor that a state leaves out keeps its last value. `limit` is on the first measure."""

    def __init__(self, monitor: Monitor, *, partial: bool = False, limit: float | None = None) -> None:
        self.partial, self.limit = flag("partial", partial), None if limit is None else number("limit", limit)
        if limit is not None and monitor.loss_fit is None:
            raise InputError("a limit is on VaR, which this monitor does not know. Train one with the default method")
        self.monitor, self.is_breached, self.breaches = monitor, False, 0
        self.known: dict[str, tuple[Any, float]] = {}
        """Each factor's last value, and its time."""

    def filled(self, time: Any, state: Any, known: MutableMapping[str, Any]) -> tuple[Any, dict[str, Any]]:
        """The whole state, and the fields that say what was assumed. It adds what is new to `known`."""
        if not self.partial:
            return state, {}
        monitor, ignored = self.monitor, list[str]()
        years = monitor.rules.years(time)
        if isinstance(state, Mapping):
            keys, own = list(state), Names([*monitor.factors, "time", "threshold"])
            ignored = [key for key in keys if own.find(key) is None]
            state = [None if at is None else state[keys[at]] for at in map(Names(keys).find, monitor.factors)]
        idle, values, stale = monitor.rules.idle(years), [], {}
        for at, (name, value, today) in enumerate(zip(monitor.factors, state, monitor.today.tolist(), strict=True)):
            if value is not None:
                known[name] = value, years
            elif at not in idle and (name in known or not monitor.lives[at][0]):
                value, stale[name] = known.get(name, (today, 0.0))
            values.append(value)
        return values, {"stale": stale, **({"ignored": ignored} if ignored else {})}

    def judged(self, answer: Mapping[str, Any]) -> dict[str, Any]:
        """The fields for the limit. Each breach and its end go to the log."""
        if self.limit is None or "measures" not in answer:
            return {}
        first = answer["measures"][0]
        is_breached = first["estimate"] > self.limit
        if is_breached != self.is_breached:
            self.is_breached, self.breaches = is_breached, self.breaches + is_breached
            side, name = "over" if is_breached else "back within", {"var": "VaR", "es": "ES"}[first["name"]]
            text = f"at time {answer['time']:g}, {name} of {first['estimate']:,.6g} is {side} the limit"
            print(f"{'breach' if is_breached else 'note'}: {text} of {self.limit:,.10g}", file=sys.stderr, flush=True)
        return {"limit": self.limit, "breach": is_breached}
