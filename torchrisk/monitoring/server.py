"""Runs the server on a socket. It needs the extra `serve`."""

import contextlib
import os
import socket
import sys
from collections.abc import Mapping
from typing import Any

import torch
import uvicorn

from torchrisk.errors import InputError, printable, whole_number
from torchrisk.monitoring.api import create_app, is_loopback
from torchrisk.monitoring.live import LiveMonitor, Preparer


def serve(
    path: str | os.PathLike[str],
    *,
    host: str,
    port: int,
    token: str | None,
    feed: Mapping[str, Any] | None = None,
    whatif: Preparer | None = None,
    **settings: Any,
) -> None:
    """Answer until stopped. Port 0 takes any free one."""
    port = whole_number("port", port, least=0, most=65535)
    if token is not None and not (token and token.isascii() and token.isprintable() and " " not in token):
        raise InputError("the token must be some printable ASCII characters, with no spaces")
    if token is None and not is_loopback(host):
        raise InputError(
            f"host={host} can be reached from other machines, so it needs a token. "
            "Give token_file=FILE, or set TORCHRISK_TOKEN"
        )
    live = LiveMonitor(path, settings, feed, whatif)
    # A batch is small work, and torch's own threads would only spin against the event loop.
    torch.set_num_threads(1)
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host.strip("[]"), port), family=family, backlog=2048)
    except OSError as error:
        raise InputError(f"cannot listen on {host}, port {port}: {error.strerror}. Choose another") from None
    with listener:
        # Replies are written in two pieces, and would otherwise each wait 40 ms for an acknowledgement.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for warning in live.monitor.info["warnings"]:
            print(f"warning: {printable(warning)}", file=sys.stderr)
        name = f"[{host.strip('[]')}]" if family == socket.AF_INET6 else host
        print(f"Serving on http://{name}:{listener.getsockname()[1]}", file=sys.stderr, flush=True)
        config = uvicorn.Config(create_app(live, token), log_level="warning", access_log=False, proxy_headers=False)
        with contextlib.suppress(KeyboardInterrupt):
            uvicorn.Server(config).run([listener])
