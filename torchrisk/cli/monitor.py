"""`torchrisk monitor`."""

import json
import os
import sys
from pathlib import Path
from typing import Any

from torchrisk.cli.launch import Config
from torchrisk.errors import InputError, printable, whole_number


def run(config: Config) -> None:
    path, settings, drivers = (
        proxy_path(config),
        watch_settings(config),
        whole_number("drivers", config["drivers"], least=0),
    )
    # These load torch, which --help and a mistyped key should not wait for.
    from torchrisk.monitoring.feed import Feed
    from torchrisk.proxies.storage import load_monitor
    from torchrisk.tables.state_stream import BadRow, read_states

    monitor = load_monitor(path).configured(**settings)
    feed = Feed(monitor, partial=config["partial"], limit=config["limit"])
    for warning in monitor.info["warnings"]:
        print(f"warning: {printable(warning)}", file=sys.stderr)
    spelling, answered, refused = {key: config[key] for key in ("decimal", "dayfirst", "encoding")}, 0, 0
    for state in read_states(str(Path(str(config["states"] or "-")).expanduser()), monitor, feed=feed, **spelling):
        line: dict[str, Any]
        try:
            if isinstance(state, BadRow):
                raise InputError(state.error)
            line = monitor.assess(state.time, state.values, state.threshold)._asdict() | (state.notes or {})
            line |= feed.judged(line)
            if drivers:
                line["drivers"] = dict(list(monitor.drivers(state.time, state.values).items())[:drivers])
            answered += 1
        except InputError as error:
            line, refused = {"error": str(error), "row": state.row}, refused + 1
        try:
            print(json.dumps(line), flush=True)
        except BrokenPipeError:
            # The reader has seen enough. Python would complain again when it flushes at exit.
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return
    if not answered:
        raise InputError(
            f"none of the {refused} rows could be answered" if refused else "there is a header but no rows"
        )
    if refused:
        print(
            f"warning: {refused} of {answered + refused} rows were not answered. See their error lines.",
            file=sys.stderr,
        )


def proxy_path(config: Config) -> Path:
    if config["proxy_file"] is None:
        raise InputError("there is no monitor. Give proxy=DIR/proxy.safetensors, as torchrisk train wrote it")
    return Path(str(config["proxy_file"])).expanduser()


def watch_settings(config: Config) -> dict[str, Any]:
    return {key: config[key] for key in ("level", "ratings", "confidence")}
