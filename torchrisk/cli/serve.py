"""`torchrisk serve`."""

import functools
import importlib.util
import os
from pathlib import Path

from torchrisk.cli.launch import Config
from torchrisk.cli.monitor import proxy_path, watch_settings
from torchrisk.cli.whatif import answering
from torchrisk.errors import InputError, flag


def run(config: Config) -> None:
    path, token = proxy_path(config), config["token"]
    if not all(map(importlib.util.find_spec, ("fastapi", "uvicorn", "prometheus_client"))):
        raise InputError("the server needs the extra `serve`. Install it, as with pip install 'torchrisk[serve]'")
    if config["token_file"] is not None:
        try:
            token = Path(str(config["token_file"])).expanduser().read_text("utf-8-sig").strip()
        except (OSError, UnicodeError):
            raise InputError(f"cannot read token_file={config['token_file']} as text. Check the path") from None
    token = os.environ.get("TORCHRISK_TOKEN") if token is None else str(token)
    from torchrisk.monitoring.server import serve

    whatif = functools.partial(answering, path) if flag("whatif", config["whatif"]) else None
    feed = {key: config[key] for key in ("partial", "limit")}
    serve(
        path,
        feed=feed,
        whatif=whatif,
        host=str(config["host"]),
        port=config["port"],
        token=token,
        **watch_settings(config),
    )
