"""The files that each kind of run writes, and how to tell whose a file is. Folders of any release have no index."""

import re
from pathlib import Path
from typing import NamedTuple

PROXY = "proxy.safetensors"


class Kind(NamedTuple):
    description: str
    main: tuple[str, ...]
    """The files that must have their own names."""
    others: tuple[str, ...] = ()


KINDS = {
    "estimate": Kind(
        "an estimate's",
        ("result.json",),
        (
            "report.html",
            "loss.png",
            "contributions.csv",
            "groups.csv",
            "causes.csv",
            "stresses.csv",
            "stressed.json",
            PROXY,
        ),
    ),
    "calibrate": Kind("a calibration's", ("fit.csv", "market.json"), ("smiles.png", "set_aside.csv", "parameters.csv")),
    "train": Kind("a trained value proxy", (PROXY, "validation.json"), ("residuals.png", "proxy.onnx")),
    "monitor": Kind("a trained monitor", (PROXY, "calibration.json", "paths.safetensors"), ("calibration.png",)),
    "backtest": Kind("a backtest's", ("backtest.json", "backtest.csv"), ("backtest.png",)),
    "exposure": Kind(
        "an exposure's", ("exposure.json", "exposure.csv"), ("exposure.html", "cva_shares.csv", "cva_sensitivities.csv")
    ),
    "greeks": Kind("a table of Greeks", ("greeks.csv",)),
    "study": Kind("a study's", ("summary.csv", "reference.json"), ("mse.png",)),
    "check": Kind("a check's", ("check.csv",)),
}
_PICTURES = {name: kind for kind, own in KINDS.items() for name in own.others if name.endswith(".png")}
_CONFIG = rb"\Aprices: (?s:.*)^valuation_samples: (?s:.*)"
# For each name, what the file holds if it is of each kind. The first that fits decides.
_SIGNS = {
    "config.yaml": {
        "check": _CONFIG + rb"^# torchrisk check",
        "calibrate": _CONFIG + rb"^# torchrisk calibrate",
        "exposure": _CONFIG + rb"^# torchrisk exposure",
        "estimate": _CONFIG + rb"^report: ",
        "study": _CONFIG + rb"^trials: ",
        "greeks": _CONFIG + rb"^by_position: ",
        "backtest": _CONFIG + rb"^start: ",
        "train": _CONFIG + rb"^threshold: null(?s:.*)^update: null",
        "monitor": _CONFIG + rb"^threshold: ",
    },
    PROXY: {
        "monitor": rb'"torchrisk": ?"monitor"',
        "estimate": rb'\\"recipe\\": \\"Auto\\"',
        "train": rb'"torchrisk": ?"value_proxy"',
    },
    "paths.safetensors": {"monitor": rb'"torchrisk": ?"path_store"'},
    "proxy.onnx": {"train": rb"pytorch"},
    "result.json": {"estimate": rb'\A\{\s*"format": \d+,\s*"value"'},
    "stressed.json": {"estimate": rb'\A\{\s*"format": \d+,\s*"value"'},
    "market.json": {"calibrate": rb'"torchrisk": "market"'},
    "fit.csv": {"calibrate": rb"\Asymbol,type,expiry,strike,bid,ask,model"},
    "set_aside.csv": {"calibrate": rb"\Asymbol,type,expiry,strike,bid,ask,reason"},
    "parameters.csv": {"calibrate": rb"\Asymbol,model,name,value"},
    "exposure.json": {"exposure": rb'"adjustments": '},
    "exposure.csv": {"exposure": rb"\Anetting_set,time,name,"},
    "exposure.html": {"exposure": rb"<title>Exposure report"},
    "cva_shares.csv": {"exposure": rb"\Aposition,netting_set,"},
    "cva_sensitivities.csv": {"exposure": rb"\Asymbol,greek,estimate,"},
    "groups.csv": {"estimate": rb"\Aby,group,name,"},
    "causes.csv": {"estimate": rb"\Acause,name,"},
    "reference.json": {"study": rb'\A\{\s*"format": \d+,\s*"value"'},
    "validation.json": {"train": rb'"tail_mse"'},
    "calibration.json": {"monitor": rb'"brier"'},
    "backtest.json": {"backtest": rb'"kupiec'},
    "report.html": {"estimate": rb"Made by torchrisk"},
    "contributions.csv": {"estimate": rb"\Aposition,symbol,type,quantity,name,"},
    "stresses.csv": {"estimate": rb"\Aname,loss,low,high"},
    "backtest.csv": {"backtest": rb"\Adate,.*loss,var_"},
    "greeks.csv": {"greeks": rb"\A.*greek,estimate,"},
    "summary.csv": {"study": rb"\Aestimator,budget,"},
    "check.csv": {"check": rb"\Arow,id,symbol,type,"},
}
_LOOKED_AT = 2**26


def kind_of(path: Path) -> str:
    """The kind of run that wrote the file, or "" if none did."""
    name = re.sub(rf"^(({'|'.join(KINDS)})\.)+(?=\w+\.)", "", path.name)
    try:
        with path.open("rb") as file:
            content = file.read(min(8 + int.from_bytes(file.peek(8)[:8], "little"), _LOOKED_AT))
    except OSError:
        return ""
    signs = _SIGNS.get(name) or {_PICTURES.get(name, "estimate"): rb"\A\x89PNG(?s:.{,200})Matplotlib"}
    return next((kind for kind, sign in signs.items() if re.search(sign, content, re.MULTILINE)), "")
