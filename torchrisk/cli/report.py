"""The files that an estimate writes for its readers: the report, contributions and stresses."""

from collections.abc import Callable
from pathlib import Path

from torchrisk.cli import books, build
from torchrisk.cli.launch import Config
from torchrisk.errors import InputError, flag, listing, printable
from torchrisk.estimators import Result
from torchrisk.estimators.causes import Cause
from torchrisk.names import Names
from torchrisk.reports import book_tables, terminal
from torchrisk.reports.figures import amount, rounded
from torchrisk.reports.groups import GroupShare, grouped_contributions
from torchrisk.reports.report import causes_or_none, html_report
from torchrisk.simulation import Engine, PortfolioProblem, Problem
from torchrisk.simulation.stresses import Stress, StressLoss, stress
from torchrisk.tables.stress_table import read_stresses
from torchrisk.validation.past_stresses import replayed, stressed_model


class Report:
    """Made before the estimate, so that a fault in the stresses costs no run."""

    def __init__(self, config: Config, problem: Problem, engine: Engine) -> None:
        self._config, self._engine, self._is_wanted = config, engine, flag("report", config["report"])
        # With value=, the book is only a stand-in that draws a saved proxy's factors.
        self.book = problem if isinstance(problem, PortfolioProblem) and config["value"] is None else None
        self._losses: list[StressLoss] = []
        self._stressed: dict[str, Result] = {}
        if not (asked := [key for key in ("stresses", "replay", "stress_period") if config[key] is not None]):
            return
        if self.book is None:
            raise InputError(f"this problem has no book of positions for {asked[0]}= to act on. Leave it out")
        stresses = (
            [] if config["stresses"] is None else self._read(self.book, Path(str(config["stresses"])).expanduser())
        )
        if asked != ["stresses"]:
            prices, vols = books.history_of(config)
            stresses += replayed(self.book.model, prices, config["replay"] or (), vols)
            if config["stress_period"] is not None:
                self._stressed_model = stressed_model(self.book.model, prices, config["stress_period"], vols)
        self._losses = stress(self.book, stresses, confidence=config["confidence"], engine=engine)

    def _read(self, book: PortfolioProblem, path: Path) -> list[Stress]:
        stresses = read_stresses(path, decimal=self._config["decimal"], encoding=self._config["encoding"])
        held = Names(book.model.symbols)
        absent = dict.fromkeys(repr(name) for item in stresses for name in item.symbols if held.find(name) is None)
        book.warnings += [*stresses.warnings, *[f"{path}: the book has no {listing(absent)}."] * bool(absent)]
        return list(stresses)

    def estimate_stressed(self, estimate: Callable[[Problem], Result], usual: Result) -> None:
        """Run the same `estimate` on the scenarios of the stress period, if there is one, and print it."""
        config = self._config
        if self.book is None or config["stress_period"] is None or usual.interrupted:
            return
        settings = {key: config[key] for key in build.PROBLEM_KEYS}
        problem = PortfolioProblem(self._stressed_model, *self.book.given[1:3], engine=self._engine, **settings)
        self._stressed[str(config["stress_period"])] = result = estimate(problem)
        table = terminal.plain_table(printable(f"Stressed, {config['stress_period']}"), "Estimate", "Low", "High")
        for item in result.measures:
            table.add_row(item.label, *rounded(item.estimate, item.low, item.high))
        terminal.print_warnings([text for text in result.warnings if text not in usual.warnings])
        terminal.console().print("", table, soft_wrap=False)

    def print_stresses(self) -> None:
        if self._losses:
            table = terminal.plain_table("Stress", "Loss", "Low", "High")
            scale = max(abs(item.estimate) for item in self._losses)
            for item in self._losses:
                is_exact = item.high - item.low <= 1e-9 * scale
                figures = [amount(item.estimate, scale)] if is_exact else rounded(item.estimate, item.low, item.high)
                table.add_row(printable(item.stress.name), *figures)
            terminal.console().print("", table, soft_wrap=False)

    def files(self, result: Result, loss_png: bytes) -> dict[str, bytes]:
        files = {}
        if self._is_wanted:
            causes = [] if self.book is None else causes_or_none(self.book, result)
            parts: Config = {
                "stresses": self._losses,
                "causes": causes,
                "stressed": self._stressed,
                "loss_png": loss_png,
            }
            page = html_report(result, self.book, settings=self._config, engine=self._engine, **parts)
            files["report.html"] = page.encode()
            files |= {"causes.csv": book_tables.csv_table(",".join(Cause._fields), causes)} if causes else {}
        if self.book is not None and result.contributions:
            files["contributions.csv"] = book_tables.contributions_csv(result, self.book.portfolio)
            groups = grouped_contributions(result, self.book.portfolio)
            files["groups.csv"] = book_tables.csv_table(",".join(GroupShare._fields), groups)
        for own in self._stressed.values():
            files["stressed.json"] = own.to_json().encode()
        if self._losses:
            files["stresses.csv"] = book_tables.stresses_csv(self._losses)
        return files
