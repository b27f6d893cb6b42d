"""`torchrisk greeks`."""

from pathlib import Path
from typing import Any

from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import RunFolder
from torchrisk.errors import flag


def run(config: Config) -> None:
    folder = RunFolder(config, "greeks")
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import build
    from torchrisk.estimators import greeks
    from torchrisk.reports import greek_tables, terminal
    from torchrisk.tables.scenario_table import read_states

    engine = build.engine(config)
    source: Any = build.saved_proxy(config)
    if source is None:
        # Today's Greeks do not depend on the horizon, so its calendar must not touch them.
        dated = config if config["states"] is not None else config | {"calendar": None}
        source = build.problem(dated, engine)
        config["asof"] = dated["asof"]
    else:
        build.refuse_book(config, "a saved proxy stands for the book")
    scenarios, notes = None, list[str]()
    if config["states"] is not None:
        factors = getattr(source, "factor_names", None) or getattr(source, "factors", [])
        spelling = {key: config[key] for key in ("decimal", "encoding")}
        scenarios, notes = read_states(Path(str(config["states"])).expanduser(), factors, **spelling)
    settings = {key: config[key] for key in ("by_position", "method", "budget", "seed", "confidence")}
    with terminal.progress_bars(flag("progress", config["progress"])) as progress:
        result = greeks(source, scenarios, names=config["greeks"], engine=engine, progress=progress, **settings)
    terminal.print_warnings([*notes, *result.warnings])
    terminal.print_horizon(None if scenarios is None else source)
    greek_tables.print_greeks(result)
    terminal.print_line(folder.write({"greeks.csv": greek_tables.to_csv(result)}))
