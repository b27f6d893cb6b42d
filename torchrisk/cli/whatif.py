"""`torchrisk whatif`, and the same for the server."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from torchrisk.cli.launch import Config
from torchrisk.cli.monitor import proxy_path
from torchrisk.cli.targets import section
from torchrisk.errors import InputError

if TYPE_CHECKING:
    from torchrisk.proxies import Monitor


def run(config: Config) -> None:
    path, quantities = proxy_path(config), section("quantities", config["quantities"] or {})
    if not quantities and config["new_trades"] is None:
        raise InputError("there is no change. Give new_trades=FILE, or such as 'quantities={ID:100}'")
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.proxies.storage import load_monitor
    from torchrisk.tables.state_stream import last_state

    monitor = load_monitor(path).configured(confidence=config["confidence"])
    spelling = {key: config[key] for key in ("decimal", "dayfirst", "encoding")}
    time, state = (
        (0.0, monitor.today) if config["states"] is None else last_state(str(config["states"]), monitor, **spelling)
    )
    trades = config["new_trades"] and Path(str(config["new_trades"])).expanduser()
    print(json.dumps(answering(path, monitor, **spelling)(time, state, quantities, trades)))


def answering(path: Path, monitor: "Monitor", **spelling: Any) -> Callable[..., dict[str, Any]]:
    """From the path store and the config that `train` wrote beside the monitor at `path`."""
    import pandas as pd

    from torchrisk.cli import build
    from torchrisk.monitoring import PathStore, WhatIf
    from torchrisk.simulation import LocalEngine, PortfolioProblem
    from torchrisk.tables import read_positions

    config = _training_config(path.parent)
    try:
        store = PathStore.load(Path(str(config["store"] or path.with_name("paths.safetensors"))).expanduser())
        problem = build.problem(config, LocalEngine())
    except InputError as error:
        raise InputError(f"a what-if reads the files that train read, by the same paths: {error}") from None
    if not isinstance(problem, PortfolioProblem):
        raise InputError(f"the config beside {path} has no book")
    what_if, (model, book, *_) = WhatIf(monitor, store, problem), problem.given
    reading = {"asof": book.asof or model.asof, "symbols": model.symbols, **spelling}
    reading |= {key: config[key] for key in ("listed_style", "settlement")}

    def answer(time: float, state: Any, quantities: Any, trades: Any) -> dict[str, Any]:
        table = (
            pd.DataFrame([{key: str(own) for key, own in row.items()} for row in trades])
            if isinstance(trades, list)
            else trades
        )
        new = read_positions(table, **reading) if trades else None
        return what_if(time, state, quantities=quantities, trades=new).summary()

    return answer


def _training_config(folder: Path) -> Config:
    for path in (folder / name for name in ("monitor.config.yaml", "config.yaml")):
        try:
            config = yaml.safe_load(path.read_bytes())
        except (OSError, yaml.YAMLError):
            continue
        if isinstance(config, dict) and "combine" in config:
            return config
    raise InputError(f"a what-if needs the config.yaml and paths.safetensors that train wrote, which {folder} lacks")
