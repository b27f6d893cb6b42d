"""Reads sections of a config, and finds the Python objects that they name."""

import functools
import importlib
import inspect
from collections.abc import Sequence
from typing import Any

from torchrisk.errors import InputError, one_of


def section(name: str, value: Any, keys: Sequence[str] | None = None) -> dict[str, Any]:
    """A mapping. With `keys`, it has exactly those, and None for any that are left out."""
    if value is not None and not isinstance(value, dict):
        raise InputError(f"{name} must be a mapping of keys to values, not {value!r}")
    given = dict(value or {})
    if keys is None:
        return given
    return dict.fromkeys(keys) | {one_of(f"{name} key", key, keys): entry for key, entry in given.items()}


def locate(key: str, path: Any) -> Any:
    """The object at a dotted `path` such as my_module.MyClass."""
    module, _, name = str(path).rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}: cannot import {path!r} ({error}). Write module.name, with the module installed or in this folder"
        ) from None


def instantiate(key: str, value: Any) -> Any:
    """`value`, with every mapping that has a `_target_` replaced by the result of calling it.

    Unlike Hydra's own, this names an unknown argument, and lets an InputError through as it is.
    """
    if isinstance(value, list):
        return [instantiate(key, item) for item in value]
    if not isinstance(value, dict):
        return value
    arguments = {name: instantiate(f"{key}.{name}", item) for name, item in value.items() if name != "_target_"}
    if "_target_" not in value:
        return arguments
    target = locate(key, value["_target_"])
    if arguments.pop("_partial_", False):
        return functools.partial(target, **arguments)
    try:
        inspect.signature(target).bind(**arguments)
    except TypeError as error:
        raise InputError(f"{key}: {value['_target_']} {error}") from None
    return target(**arguments)
