"""The `trainer` settings, checked without importing Lightning."""

from collections.abc import Mapping
from typing import Any

import torch

from torchrisk.errors import InputError, one_of


def trainer_settings(settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """`accelerator` (auto, which is the problem's device, cpu or gpu) and Lightning `callbacks`."""
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(f"trainer must be a mapping such as {{'accelerator': 'cpu'}}, not {settings!r}")
    result: dict[str, Any] = {"accelerator": "auto", "callbacks": None}
    for key, value in (settings or {}).items():
        result[one_of("trainer setting", key, result)] = value
    accelerator = one_of("trainer.accelerator", result["accelerator"], ("auto", "cpu", "gpu"))
    if accelerator == "gpu" and not torch.cuda.is_available():
        raise InputError("trainer=gpu was asked for, but torch finds no GPU. Use trainer=cpu or trainer=auto")
    return result
