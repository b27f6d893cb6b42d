"""What a monitor takes for a time and a state."""

import datetime
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from torchrisk.errors import InputError, listing, number
from torchrisk.names import Names
from torchrisk.times import CALENDAR_DAYS

_THRESHOLDS, _POINT = ("threshold", "Threshold", "THRESHOLD"), re.compile(r"([A-Z]{3})\.[\d.]+[a-z]")
_BOUNDS = {
    "price": (math.ulp(0), 1e100, "above zero"),
    "variance": (0.0, 1e100, "zero or more"),
    "flag": (0.0, 1.0, "1 or 0"),
    "number": (-1e100, 1e100, "a finite number"),
}


class StateRules:
    """The `factors`, the `kinds` of number that they are, and the first and last times at which each is needed."""

    def __init__(
        self,
        factors: Sequence[str],
        kinds: Sequence[str],
        lives: Sequence[Sequence[float]],
        horizon: float,
        asof: str | None,
    ) -> None:
        self.factors, self.kinds, self.lives, self.horizon, self.asof = factors, kinds, lives, horizon, asof
        self._least, self._most = (np.array([_BOUNDS[kind][side] for kind in kinds]) for side in (0, 1))
        self._passing = [
            (index, life[0], life[1]) for index, life in enumerate(lives) if life[0] > 0 or life[1] < horizon
        ]

    def years(self, time: Any) -> float:
        """Years since today, from a number, or from a date with or without a time of day. A zone is ignored."""
        if time is None:
            raise InputError("the state has no time")
        if type(time) is not float:
            time = self._from_date(time) if isinstance(time, str | datetime.date) else number("time", time)
        # A horizon of 10d is often written back as 0.0397.
        if not -1e-9 <= time <= self.horizon * 1.001:
            since = f" from {self.asof}" if self.asof else ""
            raise InputError(f"time {time:g} is outside the monitor's 0 to {self.horizon:g} years{since}")
        return float(time)

    def time_of(self, fields: Mapping[str, Any]) -> Any:
        """What a mapping holds under `time` in any letter case, or None."""
        return next((value for name, value in fields.items() if name.casefold() == "time"), None)

    def threshold_of(self, state: Any) -> float | None:
        """What a mapping holds under `threshold`, unless that is empty or a factor."""
        keys = (
            (key for key in _THRESHOLDS if key in state and key not in self.factors) if hasattr(state, "keys") else ()
        )
        found = next((state[key] for key in keys), None)
        return None if found is None or (isinstance(found, float) and math.isnan(found)) else number("threshold", found)

    def underlyings(self) -> dict[str, list[int]]:
        """The factors of each symbol, curve, and position that has a state."""
        found: dict[str, list[int]] = {}
        symbols = [name for name, kind in zip(self.factors, self.kinds, strict=True) if kind == "price"]
        for at, name in enumerate(self.factors):
            owners = [own for own in symbols if name == own or name.startswith(f"{own}.")]
            owner = max(owners, key=len, default=name.partition(".")[0])
            found.setdefault(f"{match[1]} curve" if (match := _POINT.fullmatch(owner)) else owner, []).append(at)
        return found

    def idle(self, time: float) -> list[int]:
        """The factors that do not matter at `time`."""
        return [index for index, first, last in self._passing if not first - 1e-12 <= time <= last + 5e-7]

    def values(self, time: float, state: Any) -> NDArray[np.float64]:
        """The factors [factors], from a mapping or from their values in order. Idle ones may be absent."""
        idle = self.idle(time) if self._passing else []
        if type(state) is np.ndarray and state.shape == self._least.shape and state.dtype.kind == "f":
            values = state.astype(np.float64, copy=bool(idle))
        else:
            values = np.array(self._listed(state, idle))
        if idle:
            values[idle] = 0.0
        is_valid = (values >= self._least) & (values <= self._most)
        if np.count_nonzero(is_valid) < len(values):
            index = int(np.argmin(is_valid))
            raise InputError(f"{self.factors[index]!r} must be {_BOUNDS[self.kinds[index]][2]}, not {values[index]:g}")
        return values

    def rows(self, table: Any) -> Iterator[tuple[int, Any, dict[str, Any]]]:
        """The number, time and factors of each row of a frame, or of a mapping from names to columns."""
        keys = list(table.keys() if hasattr(table, "keys") else getattr(table, "columns", ()))
        if (place := Names(map(str, keys)).find("time")) is None:
            raise InputError("states must be a frame or a mapping, with a column `time` and one for each factor")
        columns = [np.asarray(table[key], dtype=object).reshape(-1).tolist() for key in keys]
        count = max(map(len, columns))
        if any(len(column) not in (1, count) for column in columns):
            raise InputError("the states' columns must be equally long")
        for index in range(count):
            cells = [column[index % len(column)] for column in columns]
            yield index + 1, cells[place], dict(zip(map(str, keys), cells, strict=True))

    def _listed(self, state: Any, idle: list[int]) -> list[float]:
        if isinstance(state, Mapping) or hasattr(state, "keys"):
            cells = [state.get(name) for name in self.factors]
            if any(cell is None for cell in cells):
                keys = list(state.keys())
                places = map(Names(map(str, keys)).find, self.factors)
                cells = [None if place is None else state[keys[place]] for place in places]
        else:
            cells = state.tolist() if hasattr(state, "tolist") else state
            if not isinstance(cells, list | tuple) or len(cells) != len(self.factors):
                raise InputError(f"a state has {len(self.factors)} factors: {listing(self.factors)}")
        cells = [0.0 if index in idle else cell for index, cell in enumerate(cells)] if idle else cells
        if missing := [repr(name) for name, cell in zip(self.factors, cells, strict=True) if cell is None]:
            raise InputError(f"the state has no value for {listing(missing)}")
        return [
            cell
            if type(cell) is float
            else float(cell)
            if kind == "flag" and type(cell) is bool
            else number(repr(name), cell)
            for name, kind, cell in zip(self.factors, self.kinds, cells, strict=True)
        ]

    def _from_date(self, time: str | datetime.date) -> float:
        try:
            moment = datetime.datetime.fromisoformat(str(time).strip()).replace(tzinfo=None)
        except ValueError:
            raise InputError(f"time must be years, or a date such as 2024-12-31, not {time!r}") from None
        if self.asof is None:
            raise InputError("time is a date, but this monitor has no date for today. Give years, or train with asof=")
        return (moment - datetime.datetime.fromisoformat(self.asof)) / datetime.timedelta(CALENDAR_DAYS)
