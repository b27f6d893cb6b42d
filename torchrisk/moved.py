"""Finds modules that are not where their names say: those that moved after release 0.1, and a checkout's configs."""

import importlib
import importlib.abc
import importlib.util
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any

_FOLDERS = {
    ("market", "tables"): "calibration cells curve_table dates delimited frames history limits lines market_table "
    "numbers option_symbols position_columns position_rows positions price_layouts prices scenario_table sources "
    "state_stream stress_table table terms workbooks",
    ("models", "market"): "curve",
    ("reports", "validation"): "backtest_results backtests studies summaries trial_log",
    ("simulation", "pricing"): "batches formula_pricer greek_pricer layout path_pricer repricing",
}
MOVED = {
    f"torchrisk.{old}.{name}": f"torchrisk.{new}.{name}"
    for (old, new), names in _FOLDERS.items()
    for name in names.split()
}
MOVED["torchrisk.instruments.formulas"] = "torchrisk.formulas"


class Finder(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """It is asked last, so only for what is nowhere else."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        # The wheel has `conf` inside the package, and a checkout has it at the top.
        if name == "torchrisk.conf" and (path := Path(__file__).parent.parent / "conf" / "__init__.py").exists():
            return importlib.util.spec_from_file_location(name, path)
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = importlib.import_module(MOVED[module.__name__])
