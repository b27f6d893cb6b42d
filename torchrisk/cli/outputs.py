"""A run's folder. It gets one whole run of a kind, and keeps every file of another kind."""

import contextlib
import json
import os
from collections.abc import Mapping
from pathlib import Path

import yaml

from torchrisk.cli.launch import PATH_KEYS, Config
from torchrisk.cli.run_files import KINDS, PROXY, kind_of
from torchrisk.errors import InputError
from torchrisk.folders import replace_together


class RunFolder:
    """The folder `out` for a run of a `kind`, once it is known that it can be written. It is not made before that.

    A run is refused if its main files, or a proxy that it `may_write`, would replace a file of another kind.
    """

    def __init__(self, config: Config, kind: str, *, may_write: tuple[str, ...] = ()) -> None:
        if not config["out"]:
            raise InputError("out must name a folder")
        self.path, self._config, self._kind = Path(str(config["out"])).expanduser(), config, kind
        existing = next(path for path in (self.path, *self.path.absolute().parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(f"cannot write to out={self.path}: {existing} is not a writable folder. Choose another")
        for name in (*KINDS[kind].main, *may_write):
            if (other := self._other_kind(name)) is not None and not self._gives_way(name):
                what = f"is {KINDS[other].description}" if other else "torchrisk did not write"
                raise InputError(
                    f"out={self.path} has a {name} that {what}, and this run would replace it. Choose another folder"
                )

    def write(self, files: Mapping[str, bytes], *, keeps: tuple[str, ...] = ()) -> str:
        """Put the files and the config in place of the earlier run's, all at once, and say what was written.

        One whose name is taken by another kind gets this kind before its name. `keeps` are earlier files to leave.
        """
        config = yaml.safe_dump(self._config, sort_keys=False, allow_unicode=True).encode()
        # These have no key of their own to tell their configs by.
        config += f"# torchrisk {self._kind}\n".encode() * (self._kind in ("check", "calibrate", "exposure"))
        moved, placed = dict[str, bytes](), dict[str, bytes]()
        for name, content in {"config.yaml": config, **files}.items():
            if name in KINDS[self._kind].main and self._gives_way(name):
                moved[f"estimate.{name}"] = (self.path / name).read_bytes()
            while self._other_kind(name) is not None and f"estimate.{name}" not in moved:
                name = f"{self._kind}.{name}"
            placed[name] = content
        stale = [name for name in self._earlier_files() if name not in placed and name not in keeps]
        replace_together(self.path, moved | placed, stale)
        *others, last = reversed(placed)
        notes = [f". The proxy of the estimate that was there is now {name}" for name in moved]
        return f"Wrote {', '.join(others)} and {last} to {self.path}" + "".join(notes)

    def _other_kind(self, name: str) -> str | None:
        """That of a file that is in the way: "" if it is no run's, as for one of this run's inputs."""
        path = self.path / name
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            return None
        kind = kind_of(path)
        return None if kind == self._kind else kind

    def _gives_way(self, name: str) -> bool:
        """An estimate's proxy is a by-product, and moves aside for a trained one."""
        return name == PROXY and self._kind != "estimate" and self._other_kind(name) == "estimate"

    def _earlier_files(self) -> list[str]:
        """Those of an earlier run of this kind, but for any that this run has read."""
        names = ["config.yaml", *KINDS[self._kind].main, *KINDS[self._kind].others]
        if self._kind == "estimate" and kind_of(self.path / "result.json") == "estimate":
            with contextlib.suppress(ValueError, KeyError, TypeError):
                names += [
                    f"{item['name']}.png" for item in json.loads((self.path / "result.json").read_bytes())["tables"]
                ]
        given = (self._config.get(key) for key in PATH_KEYS if key != "out")
        inputs = {Path(path).expanduser().resolve() for path in given if isinstance(path, str)}
        paths = (self.path / f"{prefix}{Path(name).name}" for name in names for prefix in ("", f"{self._kind}."))
        return [path.name for path in paths if kind_of(path) == self._kind and path.resolve() not in inputs]
