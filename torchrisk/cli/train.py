"""`torchrisk train`."""

import json
from pathlib import Path

from torchrisk.cli import train_monitor
from torchrisk.cli.launch import Config
from torchrisk.cli.outputs import RunFolder
from torchrisk.errors import InputError, flag, listing


def run(config: Config) -> None:
    if train_monitor.is_wanted(config):
        train_monitor.run(config)
        return
    folder = RunFolder(config, "train")
    if config["table"] is None and (config["target"] or config["factors"]):
        raise InputError("target and factors name columns of a table. Add table=FILE")
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.cli import build
    from torchrisk.proxies import onnx_export, storage
    from torchrisk.reports import plots, terminal
    from torchrisk.tables import read_scenarios
    from torchrisk.training import train

    recipe, engine = build.component(config, "proxy"), build.engine(config)
    if not getattr(recipe, "can_be_saved", True):
        raise InputError(storage.UNSAVEABLE)
    if flag("onnx", config["onnx"]):
        onnx_export.require_onnx()
    if config["table"] is None:
        data = build.problem(config, engine)
    else:
        build.refuse_book(config, "a table brings its own values")
        spelling = {key: config[key] for key in ("factors", "decimal", "encoding")}
        data = read_scenarios(Path(str(config["table"])).expanduser(), config["target"], **spelling)  # type: ignore[assignment]
    settings = {key: config[key] for key in ("budget", "validation", "by_part", "seed")}
    with terminal.progress_bars(flag("progress", config["progress"])) as progress:
        proxy, report = train(data, recipe, trainer=build.trainer(config), engine=engine, progress=progress, **settings)
    terminal.print_horizon(data)
    terminal.print_line(f"Factors: {listing(proxy.factors, most=30)}")
    terminal.print_validation(report, proxy.info["warnings"])
    files = {
        "residuals.png": plots.png(plots.plot_residuals(report)),
        "validation.json": (json.dumps(report.summary(), indent=1) + "\n").encode(),
        **({"proxy.onnx": onnx_export.to_onnx(proxy)} if config["onnx"] else {}),
        "proxy.safetensors": storage.to_bytes(proxy),
    }
    terminal.print_line(folder.write(files))
