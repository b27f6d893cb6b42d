"""Lists what a program can be written against. `python -m tests.release.surface FILE` records it at a release."""

import importlib
import inspect
import json
import sys
from pathlib import Path

import torchrisk
from torchrisk.cli.launch import compose
from torchrisk.cli.main import VERBS
from torchrisk.instruments import TYPES

MODULES = ["torchrisk", *(f"torchrisk.{layer}" for layer in torchrisk._LAYERS)]


def parameters(function):
    """Each one's name, kind and default. A default that is no plain value is only known to be there."""
    found = []
    for item in inspect.signature(function).parameters.values():
        is_plain = isinstance(item.default, str | int | float | tuple | None)
        default = None if item.default is item.empty else repr(item.default) if is_plain else "..."
        found.append(f"{item.name} {item.kind.name.lower()}" + f" {default}" * (default is not None))
    return found


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("torchrisk")]
    return sorted({name for base in own for name in (*vars(base), *getattr(base, "__dataclass_fields__", ()))})


def names():
    """For each dotted name, its parameters, or None if it is not called."""
    found, seen = {}, set()
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            is_new = id(item) not in seen
            seen.add(id(item))
            is_called = inspect.isfunction(item) or (inspect.isclass(item) and not issubclass(item, Exception))
            found[path] = parameters(item) if is_called and is_new else None
            for member in members(item) if inspect.isclass(item) and is_new else ():
                if not member.startswith("_"):
                    method = getattr(item, member, None)
                    is_method = inspect.isfunction(method) or inspect.ismethod(method)
                    found[f"{path}.{member}"] = parameters(method) if is_method else None
    return found


def flattened(config, prefix=""):
    for key, value in config.items():
        if isinstance(value, dict) and value:
            yield from flattened(value, f"{prefix}{key}.")
        elif key != "out":
            yield f"{prefix}{key}", value


def surface():
    conf = Path(importlib.import_module("torchrisk.conf").__file__).parent
    keys = {f"{verb} {key}": value for verb in VERBS for key, value in flattened(compose(verb, []))}
    options = {f"{path.parent.name}={path.stem}": None for path in sorted(conf.glob("*/*.yaml"))}
    types = {name: kind.__name__ for name, kind in TYPES.items()}
    return {"names": names(), "keys": keys, "options": options, "types": types}


if __name__ == "__main__":
    sections = (
        f'"{title}": {{\n' + ",\n".join(f"{json.dumps(key)}: {json.dumps(item)}" for key, item in own.items()) + "\n}"
        for title, own in surface().items()
    )
    Path(sys.argv[1]).write_text("{\n" + ",\n".join(sections) + "\n}\n")
