"""A study's folder: what was studied, and every finished trial, so that a killed study can go on."""

import csv
import io
import json
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torchrisk.errors import InputError
from torchrisk.estimators import Result
from torchrisk.files import write_whole

FORMAT = 1


class Trial(NamedTuple):
    """A row of trials.csv: one measure of one run."""

    estimator: str
    budget: int
    trial: int
    name: str
    parameter: float | None
    estimate: float
    low: float
    high: float
    inner_samples: int
    seconds: float
    tolerance: float | None = None
    """Only a study of tolerances has this column. Its `budget` is the cap."""


Key = tuple[str, int, int, float | None]
"""A run's estimator, budget, trial number and tolerance."""


def csv_bytes(rows: Iterable[Sequence[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()


class TrialLog:
    """The finished runs, by key. With no `folder` they are kept only in memory.

    `identity` must agree with that of the runs in the folder, and so must the settings of each of the
    `estimators` that it has seen. Nothing is written before `begin`.
    """

    def __init__(self, folder: Path | None, identity: Mapping[str, Any], estimators: Mapping[str, Any]) -> None:
        self._folder = folder
        self._record: dict[str, Any] = {"format": FORMAT, **identity, "estimators": dict(estimators)}
        self._columns = len(Trial._fields) - (not identity.get("tolerances"))
        self.runs: dict[Key, list[Trial]] = {}
        if folder is not None and (folder / "study.json").exists():
            self._resume(folder, identity)
        elif folder is not None and (folder / "trials.csv").exists():
            raise InputError(f"{folder} has a trials.csv but no study.json to say what it is of. Choose another out")

    def begin(self, reference: Result) -> None:
        """Write what is known so far, less any row that a kill or a full disk cut short."""
        if self._folder is not None:
            rows = [row for run in self.runs.values() for row in run]
            record = json.dumps(self._record, indent=1) + "\n"
            write_whole(
                {
                    self._folder / "study.json": record.encode(),
                    self._folder / "reference.json": reference.to_json().encode(),
                    self._folder / "trials.csv": self._csv([Trial._fields, *rows]),
                }
            )

    def add(self, key: Key, result: Result) -> None:
        cost = result.cost.inner_samples, result.cost.seconds, key[3]
        self.runs[key] = [
            Trial(*key[:3], m.name, m.parameter, m.estimate, m.low, m.high, *cost) for m in result.measures
        ]
        if self._folder is not None:
            with (self._folder / "trials.csv").open("ab") as file:
                file.write(self._csv(self.runs[key]))
                file.flush()
                os.fsync(file.fileno())

    def _csv(self, rows: Iterable[Sequence[Any]]) -> bytes:
        return csv_bytes(row[: self._columns] for row in rows)

    def _resume(self, folder: Path, identity: Mapping[str, Any]) -> None:
        try:
            stored = json.loads((folder / "study.json").read_bytes())
            version, seen = stored["format"], dict(stored["estimators"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{folder / 'study.json'} is not a whole torchrisk study. Choose another out") from None
        if version != FORMAT:
            raise InputError(
                f"{folder} has format {version!r}, and this release reads format {FORMAT}. Upgrade torchrisk"
            )
        changed = [name for name, value in identity.items() if not _same(stored.get(name), value)]
        changed += [
            f"settings of {label}"
            for label, now in self._record["estimators"].items()
            if not _same(seen.get(label, now), now)
        ]
        if changed:
            raise InputError(
                f"{folder} holds a study that differs in its {changed[0]}. Restore that, or choose another out"
            )
        self._record["estimators"] = seen | self._record["estimators"]
        if (folder / "trials.csv").exists():
            for row in _whole_rows(folder / "trials.csv", self._columns):
                self.runs.setdefault((*row[:3], row.tolerance), []).append(row)
        count = len(identity["measures"])
        self.runs = {key: rows[:count] for key, rows in self.runs.items() if len(rows) >= count}


def _whole_rows(path: Path, columns: int) -> Iterable[Trial]:
    lines = path.read_bytes().decode("utf-8-sig", errors="replace").split("\n")[:-1]
    for number, cells in enumerate(csv.reader(lines[1:]), start=2):
        try:
            label, budget, trial, name, parameter, estimate, low, high, samples, seconds, *rest = cells
            if len(cells) != columns:
                raise ValueError
            tolerance = float(rest[0]) if rest else None
            figures = float(parameter) if parameter else None, float(estimate), float(low), float(high)
            yield Trial(label, int(budget), int(trial), name, *figures, int(samples), float(seconds), tolerance)
        except ValueError:
            raise InputError(f"{path}, row {number} is damaged. Delete it, and that trial will be run again") from None


def _same(stored: Any, current: Any) -> bool:
    """Equal as JSON, but for the last digits that another processor may give. A setting added later is no change."""
    if isinstance(stored, dict) and isinstance(current, Mapping):
        return all(name in current and _same(value, current[name]) for name, value in stored.items())
    if isinstance(stored, list) and isinstance(current, list | tuple):
        return len(stored) == len(current) and all(map(_same, stored, current))
    if isinstance(stored, float) and isinstance(current, float):
        return math.isclose(stored, current, rel_tol=1e-6, abs_tol=1e-300)
    return bool(stored == current)
