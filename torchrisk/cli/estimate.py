"""`torchrisk estimate`."""

from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import RunFolder
from torchrisk.cli.run_files import PROXY
from torchrisk.errors import flag


def run(config: Config) -> None:
    is_auto = isinstance(config["estimator"], dict) and config["estimator"].get("_target_") == "torchrisk.Auto"
    folder = RunFolder(config, "estimate", may_write=(PROXY,) * (is_auto and config["proxy_file"] is None))
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import build
    from torchrisk.cli.report import Report
    from torchrisk.cli.subsampling import subsampled
    from torchrisk.estimators import Result
    from torchrisk.estimators.run import checked_request, estimate
    from torchrisk.proxies import storage
    from torchrisk.reports import plots, terminal
    from torchrisk.simulation import Problem

    estimator, engine = build.estimator(config), build.engine(config)
    measures = build.measures(config)
    request = checked_request(measures, estimator, config["budget"], config["confidence"], config["tolerance"])
    problem = build.problem(config, engine)
    report = Report(config, problem, engine)
    shown = [*getattr(problem, "warnings", ()), *getattr(problem, "risk_warnings", ())]
    terminal.print_warnings(shown)

    def estimated(problem: Problem) -> Result:
        with terminal.progress_bars(flag("progress", config["progress"])) as progress:
            return estimate(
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

    result = estimated(problem)
    terminal.print_result(result, report.book, period=getattr(problem, "period", None), shown=shown)
    report.print_stresses()
    report.estimate_stressed(estimated, result)
    config["budget"] = request.budget
    files = {"loss.png": plots.png(plots.plot_losses(result))}
    files |= {f"{table.name}.png": plots.png(plots.plot_table(table)) for table in result.tables if table.panels}
    files |= report.files(result, files["loss.png"])
    if result.proxy is not None:
        files[PROXY] = storage.to_bytes(result.proxy)
    terminal.print_line(folder.write(files | {"result.json": result.to_json().encode()}))
    if result.interrupted:
        raise KeyboardInterrupt
