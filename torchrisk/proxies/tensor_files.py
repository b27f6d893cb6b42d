"""The package's safetensors files: a kind, a format, a JSON description, tensors, and a checksum of those two."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from torchrisk.errors import InputError

_EXPECTED = {"proxy": "A trained proxy is DIR/proxy.safetensors", "store": "A path store is DIR/paths.safetensors"}


def tensor_bytes(kind: str, version: int, key: str, description: Any, tensors: Mapping[str, Tensor]) -> bytes:
    text = json.dumps(description, allow_nan=False)
    plain = {name: tensor.cpu().clone(memory_format=torch.contiguous_format) for name, tensor in tensors.items()}
    metadata = {"torchrisk": kind, "format": str(version), key: text, "sha256": _digest(text, plain)}
    return safetensors.torch.save(plain, metadata)


def read_tensors(
    path: str | os.PathLike[str], formats: Mapping[str, int], key: str
) -> tuple[str, Any, dict[str, Tensor]]:
    """The kind, description and tensors of a whole file of one of `formats`, which maps kinds to the newest version."""
    if not Path(path).is_file():
        raise InputError(f"cannot read {path}: there is no such file. {_EXPECTED[key]}")
    # One reading, and no memory map: the file may be replaced or overwritten at any moment.
    content = Path(path).read_bytes()
    try:
        tensors = safetensors.torch.load(content)
    except (safetensors.SafetensorError, KeyError):
        raise InputError(f"{path} is cut short, or is not a safetensors file. Copy or train it again") from None
    metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")]).get("__metadata__") or {}
    if "torchrisk" not in metadata:
        raise InputError(f"{path} is a safetensors file, but not a torchrisk {key}")
    kind, version = metadata["torchrisk"], metadata.get("format")
    if kind not in formats:
        raise InputError(f"{path} is a {kind.replace('_', ' ')}, not a {key}. {_EXPECTED[key]}")
    if version not in [str(own + 1) for own in range(formats[kind])]:
        found = f"a {kind.replace('_', ' ')} of format {version}"
        raise InputError(f"{path} is {found}, and this release reads format {formats[kind]}. Upgrade torchrisk")
    if metadata.get("sha256") != _digest(metadata.get(key, ""), tensors):
        raise InputError(f"{path} is damaged. Copy or train it again")
    return kind, json.loads(metadata[key]), tensors


def _digest(description: str, tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(tensors[name].numpy().tobytes())
    return digest.hexdigest()
