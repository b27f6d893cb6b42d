"""The `trainer` settings, checked without importing Lightning."""

import importlib.util
from collections.abc import Mapping
from typing import Any

import torch

from torchrisk.errors import InputError, one_of, whole_number
from torchrisk.proxies.linear import FOLDS

_DEFAULTS = {
    "accelerator": "auto",
    "strategy": "auto",
    "devices": None,
    "logger": None,
    "folder": None,
    "callbacks": None,
}


def trainer_settings(settings: Mapping[str, Any] | None) -> dict[str, Any]:
    """The settings with their defaults filled in. docs/proxies.md describes them."""
    if settings is not None and not isinstance(settings, Mapping):
        raise InputError(f"trainer must be a mapping such as {{'accelerator': 'cpu'}}, not {settings!r}")
    result: dict[str, Any] = dict(_DEFAULTS)
    for key, value in (settings or {}).items():
        result[one_of("trainer setting", key, result)] = value
    accelerator = one_of("trainer.accelerator", result["accelerator"], ("auto", "cpu", "gpu"))
    is_ddp = one_of("trainer.strategy", result["strategy"], ("auto", "ddp")) == "ddp"
    devices = (2 if is_ddp else 1) if result["devices"] is None else result["devices"]
    result["devices"] = whole_number("trainer.devices", devices, most=FOLDS)
    if result["devices"] > 1 and not is_ddp:
        raise InputError("more than one of trainer.devices needs trainer=ddp")
    if accelerator == "gpu" and torch.cuda.device_count() < result["devices"]:
        found = f"only {torch.cuda.device_count()}" if torch.cuda.is_available() else "no GPU"
        raise InputError(f"trainer=gpu was asked for, but torch finds {found}. Use trainer=cpu or trainer=auto")
    if result["logger"] is not None:
        one_of("trainer.logger", result["logger"], ("csv", "tensorboard"))
        if result["folder"] is None:
            raise InputError("trainer.logger needs a trainer.folder to write to")
    if result["logger"] == "tensorboard" and not any(map(importlib.util.find_spec, ("tensorboard", "tensorboardX"))):
        raise InputError("TensorBoard logs need the extra `tensorboard`. Install it, or use trainer.logger=csv")
    return result
