"""`torchrisk exposure`."""

from dataclasses import fields

from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import RunFolder
from torchrisk.errors import InputError, flag


def run(config: Config) -> None:
    folder, has_report = RunFolder(config, "exposure"), flag("report", config["report"])
    if config["problem"] is not None or config["discount"] or config["budget"] is not None:
        raise InputError(
            "problem, discount and budget do not apply to exposure. Leave them out, and set paths for more accuracy"
        )
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import books, build, quoted
    from torchrisk.exposure import Counterparty, simulate_exposure
    from torchrisk.reports import exposure_views, terminal
    from torchrisk.tables import read_counterparties

    usual, own = Counterparty(**{field.name: config[field.name] for field in fields(Counterparty)}), None
    if config["counterparties"] is not None:
        spelling = {key: config[key] for key in ("decimal", "encoding")}
        own = read_counterparties(quoted.sources(config["counterparties"]), usual, **spelling)
    model, portfolio, new_trades = books.with_new_trades(config)
    keys = "sensitivities", "paths", "method", "inner_samples", "quantile", "confidence", "seed", *build.PROBLEM_KEYS
    settings = {key: config[key] for key in keys if key not in ("discount", "calendar")}
    settings |= {
        "proxy": build.component(config, "proxy"),
        "trainer": build.trainer(config),
        "engine": build.engine(config),
    }
    with terminal.progress_bars(flag("progress", config["progress"])) as progress:
        terms: Config = {"counterparties": own, "new_trades": new_trades, "progress": progress}
        result = simulate_exposure(model, portfolio, config["dates"], usual, **terms, **settings)
    result.warnings.extend(build.rate_warnings(config))
    exposure_views.print_exposure(result)
    files = {"exposure.html": exposure_views.exposure_report(result).encode()} if has_report else {}
    terminal.print_line(folder.write(files | exposure_views.exposure_files(result)))
