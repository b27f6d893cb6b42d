"""How the files of `--config-dir` are read: before the packaged ones, with tickers kept as text."""

import re
import sys
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import ClassVar

import yaml
from hydra._internal.core_plugins.file_config_source import FileConfigSource
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.plugins import Plugins
from hydra.plugins.config_source import ConfigResult
from hydra.plugins.search_path_plugin import SearchPathPlugin
from omegaconf import OmegaConf

from torchrisk.errors import InputError, printable

_PACKAGED = Path(str(resources.files("torchrisk.conf")))
_TEXT_KEYS = ("symbol", "symbols", "id", "factors", "target", "columns")
_NULLS = ("", "~", "null")


class OwnConfigs(FileConfigSource):
    """An experiment sets keys at the top level, whether or not its first line says so."""

    @staticmethod
    def scheme() -> str:
        return "own"

    def is_config(self, config_path: str) -> bool:
        """A verb's own config is never replaced: a folder may have a train.yaml for something else."""
        is_verb = "/" not in config_path and (_PACKAGED / self._normalize_file_name(config_path)).exists()
        return not is_verb and super().is_config(config_path)

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        try:
            text = path.read_text("utf-8-sig")
        except UnicodeError:
            raise InputError(f"{path} is not UTF-8 text. Save it as that") from None
        header = self._get_header_dict(text[:512])
        if config_path.startswith("experiment/") and not header.get("package"):
            header["package"] = "_global_"
        config = OmegaConf.create(with_tickers_quoted(text))
        return ConfigResult(provider=self.provider, path=f"{self.scheme()}://{self.path}", config=config, header=header)


class OwnConfigsFirst(SearchPathPlugin):
    folders: ClassVar[list[Path]] = []

    def manipulate_search_path(self, search_path: ConfigSearchPath) -> None:
        for folder in self.folders:
            search_path.prepend("command-line", f"{OwnConfigs.scheme()}://{folder}")


def use_own_configs(arguments: Sequence[str]) -> None:
    """Make Hydra read the `--config-dir` among `arguments` in that way, and say which packaged files it replaces."""
    pairs = zip(["", *arguments], arguments, strict=False)
    given = [value for flag, value in pairs if flag in ("--config-dir", "-cd")]
    given += [item.partition("=")[2] for item in arguments if item.startswith(("--config-dir=", "-cd="))]
    OwnConfigsFirst.folders = [Path(name).absolute() for name in given[-1:] if Path(name).is_dir()]
    for folder in OwnConfigsFirst.folders:
        for plugin in (OwnConfigs, OwnConfigsFirst):
            Plugins.instance().register(plugin)
        for name in sorted(path.relative_to(_PACKAGED) for path in _PACKAGED.rglob("*.yaml")):
            if (folder / name).is_file() and not (folder / name).samefile(_PACKAGED / name):
                fate = "takes the place of" if name.parent.name else "is not read, since it is named like"
                print(printable(f"warning: {Path(given[-1], name)} {fate} the packaged {name}."), file=sys.stderr)


def with_tickers_quoted(text: str) -> str:
    """YAML in which no symbol or key is taken for a truth value or a number.

    >>> with_tickers_quoted("{symbols: [ON, 0700], spot: {NO: 5}, discount: ON}")
    "{symbols: ['ON', '0700'], spot: {'NO': 5}, discount: ON}"
    """
    root = yaml.compose(text, Loader=yaml.SafeLoader)
    ends = {(node.end_mark.index, node.value) for node in _texts(root, "", set())}
    for end, value in sorted(ends, reverse=True):
        text = f"{text[: end - len(value)]}'{value}'{text[end:]}"
    return text


def _texts(node: yaml.Node | None, key: str, seen: set[int]) -> Iterator[yaml.ScalarNode]:
    """The plain scalars under `key` that must stay text, and might not. The keys of `rate` are maturities."""
    if isinstance(node, yaml.ScalarNode):
        is_misread = not node.tag.endswith((":str", ":merge")) or re.fullmatch(r"\d+[eE]\d+", node.value)
        if key in _TEXT_KEYS and node.style is None and is_misread and node.value not in _NULLS:
            yield node
    elif node is not None and id(node) not in seen:
        seen.add(id(node))
        for item in node.value:
            if isinstance(node, yaml.SequenceNode):
                yield from _texts(item, key, seen)
                continue
            if key != "rate":
                yield from _texts(item[0], "symbol", seen)
            yield from _texts(item[1], key if key == "columns" else str(item[0].value), seen)
