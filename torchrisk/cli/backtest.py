"""`torchrisk backtest`."""

from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import RunFolder
from torchrisk.errors import InputError, flag
from torchrisk.times import years


def run(config: Config) -> None:
    folder = RunFolder(config, "backtest")
    if all(config[key] is None for key in ("prices", "fx", "yields")):
        raise InputError("a backtest needs a history. Give prices=FILE, or for rates yields=FILE")
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import books, build
    from torchrisk.reports import backtest_views, plots, terminal
    from torchrisk.simulation.horizon import Horizon
    from torchrisk.validation.backtests import backtest

    measures, engine = build.measures(config), build.engine(config)
    prices, portfolio, fit = books.history_and_portfolio(config)
    keys = ("start", "budget", "seed", *build.PROBLEM_KEYS)
    settings = {key: config[key] for key in keys} | {"end": config["end"] or config["asof"]}
    with terminal.progress_bars(flag("progress", config["progress"])) as progress:
        result = backtest(
            prices, portfolio, config["horizon"], measures, engine=engine, progress=progress, **fit, **settings
        )
    result.warnings.extend(build.rate_warnings(config))
    backtest_views.print_backtest(result, Horizon(years("horizon", config["horizon"]), None, None))
    files = {
        "backtest.png": plots.png(backtest_views.plot_backtest(result)),
        "backtest.csv": result.to_csv(),
        "backtest.json": result.to_json().encode(),
    }
    terminal.print_line(folder.write(files))
