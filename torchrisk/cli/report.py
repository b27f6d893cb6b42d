"""The files that an estimate writes for its readers: the report, contributions and stresses."""

from pathlib import Path

from torchrisk.cli.launch import Config
from torchrisk.errors import InputError, flag, listing, printable
from torchrisk.estimators import Result
from torchrisk.names import Names
from torchrisk.reports import book_tables, terminal
from torchrisk.reports.figures import amount, rounded
from torchrisk.reports.report import html_report
from torchrisk.simulation import Engine, PortfolioProblem, Problem
from torchrisk.simulation.stresses import StressLoss, stress
from torchrisk.tables.stress_table import read_stresses


class Report:
    """Made before the estimate, so that a fault in the stresses costs no run."""

    def __init__(self, config: Config, problem: Problem, engine: Engine) -> None:
        self._config, self._engine, self._is_wanted = config, engine, flag("report", config["report"])
        # With value=, the book is only a stand-in that draws a saved proxy's factors.
        self.book = problem if isinstance(problem, PortfolioProblem) and config["value"] is None else None
        self._losses: list[StressLoss] = []
        if config["stresses"] is None:
            return
        if self.book is None:
            raise InputError("stresses need a book of positions, which this problem lacks. Leave stresses= out")
        path = Path(str(config["stresses"])).expanduser()
        stresses = read_stresses(path, decimal=config["decimal"], encoding=config["encoding"])
        held = Names(self.book.model.symbols)
        absent = dict.fromkeys(repr(name) for item in stresses for name in item.symbols if held.find(name) is None)
        self.book.warnings += [*stresses.warnings, *[f"{path}: the book has no {listing(absent)}."] * bool(absent)]
        self._losses = stress(self.book, stresses, confidence=config["confidence"], engine=engine)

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
            page = html_report(
                result, self.book, stresses=self._losses, settings=self._config, loss_png=loss_png, engine=self._engine
            )
            files["report.html"] = page.encode()
        if self.book is not None and result.contributions:
            files["contributions.csv"] = book_tables.contributions_csv(result, self.book.portfolio)
        if self._losses:
            files["stresses.csv"] = book_tables.stresses_csv(self._losses)
        return files
