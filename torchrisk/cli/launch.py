"""Runs a verb under Hydra, and words Hydra's errors for users."""

import contextlib
import os
import re
import sys
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchrisk.cli.early_checks import check_early
from torchrisk.cli.own_configs import use_own_configs
from torchrisk.errors import InputError, SimulationError, is_out_of_memory, one_of, out_of_memory_message, suggest

Config = dict[str, Any]

GROUPS = ("experiment", "model", "portfolio", "estimator", "proxy", "monitor", "trainer", "engine")
PATH_KEYS = (
    "prices",
    "positions",
    "market",
    "dividends",
    *("fx", "yields", "overnight", "swaption_vols", "counterparties", "new_trades"),
    "history",
    "quotes",
    "implied_vols",
    "correlation",
    "rate",
    "out",
    "reference.result",
    "table",
    "states",
    "stresses",
    "proxy_file",
    "target",
    "store",
    "update",
    "token_file",
)
_CONFIG_ERRORS = (HydraException, OmegaConfBaseException, yaml.YAMLError)


class _Failure(BaseException):
    """Carries a job's error past Hydra, which would add a message of its own and go on with a sweep."""

    def __str__(self) -> str:
        return f"[{type(self.args[0]).__name__}] {self.args[0]}"


def launch(verb: str, task: Callable[[Config], None], arguments: Sequence[str]) -> None:
    """Call `task` with the resolved config of each job. Its `out` is that job's own folder."""

    def job(composed: DictConfig) -> None:
        own_folder = HydraConfig.get().runtime.output_dir if HydraConfig.get().mode == RunMode.MULTIRUN else None
        try:
            config = resolved(verb, composed)
            # Paths are relative to where the command was given, whatever hydra.job.chdir says.
            with contextlib.chdir(HydraConfig.get().runtime.cwd):
                check_early(config)
                given = (own.lstrip("+~") for own in HydraConfig.get().overrides.task)
                if verb == "train" and config["threshold"] is None and any(own.startswith("measures") for own in given):
                    config["threshold"] = "auto"
                task(config | {"out": own_folder or config.get("out")})
        except (InputError, RuntimeError, OSError, MemoryError, OmegaConfBaseException) as error:
            if is_out_of_memory(error) and not isinstance(error, SimulationError):
                error = SimulationError(out_of_memory_message(error))
            elif isinstance(error, RuntimeError) and not isinstance(error, SimulationError):
                raise
            if own_folder is not None:
                _remove_if_unused(Path(own_folder))
            raise _Failure(error) from None

    is_sweep = bool({"-m", "--multirun"} & set(arguments))
    if is_sweep and "hydra/launcher=ray" in arguments and not any("ray.init.address=" in item for item in arguments):
        # Left to itself, the launcher would start a Ray that listens on the network.
        from torchrisk.simulation.ray_engine import connect

        connect()
    use_own_configs(arguments)
    with _as_program([f"torchrisk {verb}", *(_quoted(argument, is_sweep) for argument in arguments)]):
        try:
            hydra.main(config_path="pkg://torchrisk.conf", config_name=verb, version_base="1.3")(job)()
        except (_Failure, *_CONFIG_ERRORS) as caught:
            error = caught.args[0] if isinstance(caught, _Failure) else caught
            raise (InputError(_explain(verb, error)) if isinstance(error, _CONFIG_ERRORS) else error) from None
        except Exception as caught:
            # Some launchers hand back only the text of a job's traceback.
            if (match := re.search(r"launch\._Failure: \[(\w+)\] (.*)", str(caught))) is None:
                raise
            raise (InputError if match[1] == "InputError" else SimulationError)(match[2]) from None


def compose(verb: str, overrides: Sequence[str]) -> Config:
    """The resolved config that the command would get, for tests and benchmarks."""
    use_own_configs([])
    with hydra.initialize_config_module("torchrisk.conf", version_base="1.3"):
        return resolved(verb, hydra.compose(verb, list(overrides)))


def resolved(verb: str, composed: DictConfig) -> Config:
    """Plain values, with no key that nothing would read."""
    config: Any = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
    keys = _keys(verb)
    if config.get("experiment"):
        raise InputError("the experiment's keys would not be read. Make `# @package _global_` its file's first line")
    for key in config:
        one_of("key", key, keys)
    return dict(config)


def _keys(name: str) -> list[str]:
    """The keys in one of the package's configs, and in those that it includes."""
    own = yaml.safe_load((resources.files("torchrisk.conf") / f"{name}.yaml").read_text("utf-8"))
    included = [stem for stem in own.get("defaults", ()) if isinstance(stem, str) and stem != "_self_"]
    keys = [*(key for stem in included for key in _keys(stem)), *own]
    return [key for key in dict.fromkeys([*keys, *GROUPS]) if key not in ("defaults", "hydra")]


def _quoted(argument: str, is_sweep: bool) -> str:
    """A path in quotes: Hydra's grammar has no place for brackets, commas or most of the world's letters."""
    key, _, value = argument.partition("=")
    # `proxy` is a group of configs, whose names have no dot.
    if key == "proxy" and ("." in value or Path(value).is_file()):
        key, argument = "proxy_file", f"proxy_file={value}"
    if key.lstrip("+") in ("model.symbols", "factors") or key.lstrip("+").startswith("columns."):
        # Hydra would take these for truth values or numbers, and they may be tickers.
        return key + "=" + re.sub(r"(?i)(?<![^\[,\s])(true|false|nan|inf|\d+e\d+|\d+\.\d+)(?![^\],\s])", r"'\1'", value)
    is_literal = value in ("", "null") or value[0] in "'\"" or (is_sweep and "," in value)
    if (
        key not in PATH_KEYS
        or is_literal
        or (
            key
            in ("correlation", "rate", "target", "quotes", "implied_vols", "fx", "yields", "overnight", "swaption_vols")
            and re.fullmatch(r"[-+.\deE]+|[\[{].*[\]}]", value)
        )
    ):
        return argument
    return f"{key}={QuotedString(value, Quote.single).with_quotes()}"


@contextlib.contextmanager
def _as_program(arguments: list[str]) -> Iterator[None]:
    """Hydra reads sys.argv, and lets errors through only when asked by the environment."""
    before = sys.argv, list(sys.path), os.environ.get("HYDRA_FULL_ERROR")
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = arguments, "1"
    # As under `python -m torchrisk`, a user's modules in the current folder can be named in configs.
    sys.path.append(str(Path.cwd()))
    try:
        yield
    finally:
        sys.argv, sys.path[:] = before[:2]
        del os.environ["HYDRA_FULL_ERROR"]
        if before[2] is not None:
            os.environ["HYDRA_FULL_ERROR"] = before[2]


def _remove_if_unused(folder: Path) -> None:
    """Hydra makes a sweep's folders before a job has checked its input."""
    with contextlib.suppress(OSError):
        folder.rmdir()
        if [path.name for path in folder.parent.iterdir()] == ["multirun.yaml"]:
            (folder.parent / "multirun.yaml").unlink()
            folder.parent.rmdir()
            if folder.parent.parent.name == "runs":
                folder.parent.parent.rmdir()


def _explain(verb: str, error: Exception) -> str:
    text = str(error).strip()
    if match := re.match(r"Could not override '([^']*)'", text):
        key = match[1]
        if "." in key:
            return f"unknown key {key!r}. `--cfg job` in the same command lists the keys that there are"
        return f"unknown key {key!r}. {suggest(key, _keys(verb)) if key not in GROUPS else ''}"
    if isinstance(error, MissingConfigException) and error.options and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.partition("/")
        return f"unknown {group} {name!r}. {suggest(name, error.options)}"
    if isinstance(error, OverrideParseException):
        return f"cannot read {error.override!r}. Write key=value, and a list as 'key=[1,2]'"
    lines = text.partition("Config search path")[0].splitlines()
    return " ".join(line.strip() for line in lines if line.strip() and "object_type=" not in line)
