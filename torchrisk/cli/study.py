"""`torchrisk study`."""

from typing import Any

from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import RunFolder
from torchrisk.cli.targets import section
from torchrisk.errors import InputError, flag, one_of


def run(config: Config) -> None:
    folder, configs = RunFolder(config, "study"), _estimator_configs(config)
    tolerances = _listed(config, "tolerances", "tolerance")
    budgets = _listed(config, "budgets", "budget") or ([] if tolerances else [1e5, 1e6])
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import build, reference
    from torchrisk.cli.subsampling import subsampled
    from torchrisk.reports import plots, terminal
    from torchrisk.reports.study_tables import print_study
    from torchrisk.validation import studies

    estimators = {label: build.component(configs, label) for label in configs}
    engine, measures = build.engine(config), build.measures(config)
    problem = build.problem(config, engine)
    with terminal.progress_bars(flag("progress", config["progress"])) as progress:

        def truth() -> Any:
            result = reference.find(config, problem, measures, budgets, tolerances, folder.path, engine, progress)
            terminal.print_line(
                f"If this study is stopped, the same command with out={folder.path} resumes it.", stderr=True
            )
            return result

        study = studies.study(
            subsampled(config, problem),
            measures,
            estimators=estimators,
            budgets=budgets,
            tolerances=tolerances,
            reference=truth,
            trials=config["trials"],
            out=folder.path,
            seed=config["seed"],
            confidence=config["confidence"],
            engine=engine,
            progress=progress,
        )
    terminal.print_horizon(problem)
    print_study(study)
    written = folder.write({"mse.png": plots.png(plots.plot_study(study))}, keeps=("summary.csv", "reference.json"))
    terminal.print_line(written.replace("Wrote ", "Wrote trials.csv, summary.csv, ", 1))


def _estimator_configs(config: Config) -> Config:
    """The config of each estimator to study, by label."""
    settings = section("settings", config["settings"])
    if config.get("estimator") is not None and config["estimators"] is None:
        return {str(config["estimator"].get("_target_")).rpartition(".")[2].lower(): config["estimator"]}
    labels = _listed(config, "estimators", "estimator")
    if not labels:
        raise InputError("a study needs estimators, such as 'estimators=[nested,jackknife]'")
    return {label: settings[one_of("estimator", label, settings)] for label in map(str, labels)}


def _listed(config: Config, plural: str, singular: str) -> list[Any]:
    if config[plural] is not None and config.get(singular) is not None:
        raise InputError(f"{plural} and {singular} are both set. Keep one; a study's estimators take settings.NAME.KEY")
    value = config.get(singular) if config[plural] is None else config[plural]
    return value if isinstance(value, list) else [] if value is None else [value]
