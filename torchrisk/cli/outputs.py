"""A run's folder and its resolved config."""

import os
from pathlib import Path

import yaml

from torchrisk.cli.launch import Config
from torchrisk.errors import InputError


def run_folder(config: Config) -> Path:
    """The folder `out`, once it is known that it can be written. It is not made until there is a result."""
    if not config["out"]:
        raise InputError("out must name a folder")
    folder = Path(str(config["out"])).expanduser()
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"cannot write to out={folder}: {existing} is not a writable folder. Choose another")
    return folder


def config_text(config: Config) -> str:
    return str(yaml.safe_dump(config, sort_keys=False, allow_unicode=True))
