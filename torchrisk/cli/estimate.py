"""`torchrisk estimate`."""

from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import config_text, run_folder
from torchrisk.errors import flag
from torchrisk.files import write_whole


def run(config: Config) -> None:
    folder = run_folder(config)
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import build
    from torchrisk.cli.report import Report
    from torchrisk.cli.subsampling import subsampled
    from torchrisk.estimators.run import checked_request, estimate
    from torchrisk.proxies import storage
    from torchrisk.reports import plots, terminal

    estimator, engine = build.estimator(config), build.engine(config)
    measures = build.measures(config)
    request = checked_request(measures, estimator, config["budget"], config["confidence"], config["tolerance"])
    problem = build.problem(config, engine)
    report = Report(config, problem, engine)
    with terminal.progress_bars(flag("progress", config["progress"])) as progress:
        result = estimate(
            subsampled(config, problem),
            request.measures,
            estimator=estimator,
            budget=request.budget,
            tolerance=request.tolerance,
            seed=config["seed"],
            confidence=request.confidence,
            engine=engine,
            progress=progress,
        )
    terminal.print_result(result, report.book)
    report.print_stresses()
    config["budget"] = request.budget
    files = {"config.yaml": config_text(config).encode(), "loss.png": plots.png(plots.plot_losses(result))}
    files |= {f"{table.name}.png": plots.png(plots.plot_table(table)) for table in result.tables if table.panels}
    files |= report.files(result, files["loss.png"])
    if result.proxy is not None:
        files["proxy.safetensors"] = storage.to_bytes(result.proxy)
    # The result comes last, so that a folder which has one is whole.
    write_whole({folder / name: data for name, data in (files | {"result.json": result.to_json().encode()}).items()})
    *others, last = "result.json", *files
    terminal.print_line(f"Wrote {', '.join(others)} and {last} to {folder}")
    if result.interrupted:
        raise KeyboardInterrupt
