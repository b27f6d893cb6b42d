"""`torchrisk estimate`."""

from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import config_text, run_folder
from torchrisk.errors import flag
from torchrisk.files import write_whole


def run(config: Config) -> None:
    folder = run_folder(config)
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import build
    from torchrisk.estimators.run import checked_request, estimate
    from torchrisk.reports import plots, terminal

    estimator, engine = build.estimator(config), build.engine(config)
    request = checked_request(build.measures(config), estimator, config["budget"], config["confidence"])
    problem = build.problem(config, engine)
    with terminal.progress_bars(flag("progress", config["progress"])) as progress:
        result = estimate(
            problem,
            request.measures,
            estimator=estimator,
            budget=request.budget,
            seed=config["seed"],
            confidence=request.confidence,
            engine=engine,
            progress=progress,
        )
    terminal.print_result(result)
    config["budget"] = request.budget
    write_whole(
        {
            folder / "config.yaml": config_text(config).encode(),
            folder / "loss.png": plots.png(plots.plot_losses(result)),
            folder / "result.json": result.to_json().encode(),
        }
    )
    terminal.print_line(f"Wrote result.json, config.yaml and loss.png to {folder}")
