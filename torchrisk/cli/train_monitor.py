"""`torchrisk train` with a threshold or measures: a new monitor, one from a stored simulation, or an update."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import RunFolder
from torchrisk.cli.run_files import KINDS
from torchrisk.cli.targets import section
from torchrisk.errors import InputError, flag, listing, number, one_of
from torchrisk.files import write_whole
from torchrisk.folders import replace_together

if TYPE_CHECKING:
    from torchrisk.monitoring import PathStore
    from torchrisk.simulation import PortfolioProblem

_PATHS = ("steps", "inner_samples", "spread", "perturbation", "sampling", "greeks")


def is_wanted(config: Config) -> bool:
    given = [key for key in ("monitor", "ratings", "store", "quantities") if config.get(key) is not None]
    if config["update"] is None and config["states"] is not None:
        raise InputError("states is the market now, from which an update adds paths. Add update=FILE")
    if config["update"] is None and config["threshold"] is None and given:
        raise InputError(f"{given[0]} is for a monitor. Add threshold=, the loss at the horizon to watch for")
    return config["update"] is not None or config["threshold"] is not None


def run(config: Config) -> None:
    folder = RunFolder(config, "monitor")
    if refused := [key for key in ("table", "target", "factors", "onnx") if config[key]]:
        raise InputError(f"{refused[0]} is for a value proxy, and does not apply to a monitor")
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import build
    from torchrisk.reports import terminal

    with terminal.progress_bars(flag("progress", config["progress"])) as progress:
        running = {"seed": config["seed"], "engine": build.engine(config), "progress": progress}
        if config["update"] is None:
            terminal.print_line(folder.write(_new(config, running)))
            return
        files = _updated(config, running)
    if len(places := {path.parent.resolve() for path in files}) == 1:
        replace_together(places.pop(), {path.name: content for path, content in files.items()})
    else:
        write_whole(files)
    folder.write({}, keeps=(*KINDS["monitor"].main, *KINDS["monitor"].others))
    terminal.print_line(f"Wrote {listing(str(path) for path in reversed(files))}")


def _new(config: Config, running: dict[str, Any]) -> dict[str, bytes]:
    from torchrisk.cli import build
    from torchrisk.monitoring import Best, Smooth, train_monitor
    from torchrisk.proxies import storage
    from torchrisk.proxies.ratings import checked_ratings
    from torchrisk.reports import calibration, plots, terminal

    threshold = None if config["threshold"] == "auto" else number("threshold", config["threshold"])
    trainer = build.trainer(config)
    checked_ratings(config["ratings"], config["level"])
    method = (
        build.component(config, "monitor") if config.get("monitor") else Best(proxy=build.component(config, "proxy"))
    )
    has_book = any(config[key] for key in ("prices", "market", "positions")) or config["portfolio"]["positions"]
    if config["quantities"] is not None and (has_book or config["store"] is None):
        raise InputError("quantities resizes the book of a store=FILE. With a market and book, change the book's own")
    problem = _problem(config, running) if has_book or config["store"] is None else None
    store = _store(config, problem, running)
    settings: Config = {"problem": problem, "validation": config["validation"], "trainer": trainer}
    if problem is not None and isinstance(method, Smooth):
        asked = [own for own in build.measures(config) if own.name in ("var", "es")]
        settings["measures"] = asked or None
    monitor, report = train_monitor(store, threshold, method, **settings, **running)
    monitor = monitor.configured(level=config["level"], ratings=config["ratings"], confidence=config["confidence"])
    terminal.print_line(f"Horizon: {store.horizon:g} years." if problem is None else f"Horizon: {problem.period}.")
    calibration.print_monitor(monitor, report)
    return {
        "calibration.png": plots.png(calibration.plot_calibration(report)),
        "calibration.json": (json.dumps(report.summary(), indent=1) + "\n").encode(),
        **({"paths.safetensors": store.to_bytes()} if config["store"] is None else {}),
        "proxy.safetensors": storage.to_bytes(monitor),
    }


def _store(config: Config, problem: "PortfolioProblem | None", running: dict[str, Any]) -> "PathStore":
    from torchrisk.monitoring import PathStore, perturb, simulate_paths

    paths = section("paths", config["paths"], _PATHS)
    way = one_of("paths.perturbation", paths.pop("perturbation"), ("direct", "scaling", "derivative"))
    spread = 0.05 if paths["spread"] is None else paths["spread"]
    if config["store"] is None:
        assert problem is not None
        paths |= {} if way == "direct" else {"spread": 0, "derivatives": way == "derivative"}
        store = simulate_paths(
            problem, budget=1e6 if config["budget"] is None else config["budget"], **paths, **running
        )
    elif config["budget"] is not None or (way == "direct" and paths["spread"] is not None):
        raise InputError("a store is already simulated, so budget does not apply, nor a spread with no perturbation")
    else:
        store = PathStore.load(_path(config["store"])).with_quantities(config["quantities"] or {})
    return store if way == "direct" else perturb(store, spread, by=way, problem=problem)


def _updated(config: Config, running: dict[str, Any]) -> dict[Path, bytes]:
    from torchrisk.cli import build
    from torchrisk.monitoring import PathStore, update_monitor
    from torchrisk.proxies import storage
    from torchrisk.reports import terminal
    from torchrisk.tables.state_stream import last_state

    if config["states"] is None:
        raise InputError("an update adds paths from the market now. Give states=FILE, whose last row is that")
    if refused := [key for key in ("monitor", "ratings", "quantities") if config.get(key) is not None]:
        raise InputError(f"an update keeps the monitor's own settings. Leave {refused[0]} out, or train afresh")
    target = _path(config["update"])
    monitor, source = storage.load_monitor(target), _path(config["store"] or target.with_name("paths.safetensors"))
    spelling = {key: config[key] for key in ("decimal", "dayfirst", "encoding")}
    time, state = last_state(str(_path(config["states"])), monitor, **spelling)
    settings = {"combine": config["combine"], "budget": config["budget"], "trainer": build.trainer(config)}
    store, problem = PathStore.load(source), _problem(config, running)
    updated, store = update_monitor(monitor.to(problem.device), store, problem, time, state, **settings, **running)
    for name, own in (("Before", monitor), ("After", updated)):
        answer = own.assess(time, state)
        terminal.print_line(
            f"{name}: {answer.probability:.4f} ({answer.low:.4f} to {answer.high:.4f}) at time {time:g}"
        )
    terminal.print_warnings(updated.info["warnings"])
    return {source: store.to_bytes(), target: storage.to_bytes(updated)}


def _problem(config: Config, running: dict[str, Any]) -> "PortfolioProblem":
    from torchrisk.cli import build
    from torchrisk.simulation import PortfolioProblem

    if not isinstance(problem := build.problem(config, running["engine"]), PortfolioProblem):
        raise InputError("a monitor needs a book and its model, which this experiment does not have")
    return problem


def _path(value: Any) -> Path:
    return Path(str(value)).expanduser()
