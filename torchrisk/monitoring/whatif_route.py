"""`POST /whatif`. One runs at a time, off the event loop, so that it cannot starve `/predict`."""

import asyncio
import json
import time
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from fastapi import HTTPException, Request, Response
from fastapi.responses import JSONResponse
from prometheus_client import Counter

from torchrisk.errors import InputError, SimulationError
from torchrisk.monitoring.live import LiveMonitor

MOST_CHANGES, MOST_BYTES, MOST_A_SECOND, MOST_WAITING = 20, 2**16, 10, 4
_SIZE = f"a what-if holds at most {MOST_CHANGES} quantities and trades, in {MOST_BYTES >> 10} KiB"
_RATE = f"the server takes {MOST_A_SECOND} what-ifs a second, and {MOST_WAITING} at once. Try again"
_BODY = {
    "type": "object",
    "properties": {
        "state": {"type": "object", "description": "With its time. By default, the last that /predict answered."},
        "quantities": {"type": "object", "description": "New ones by id.", "additionalProperties": {"type": "number"}},
        "trades": {"type": "array", "description": "Rows of a positions table.", "items": {"type": "object"}},
    },
    "additionalProperties": False,
}
WHATIF_ROUTE: dict[str, Any] = {
    "openapi_extra": {"requestBody": {"required": True, "content": {"application/json": {"schema": _BODY}}}},
    "responses": {
        code: {"description": text} for code, text in {409: "What-ifs are off.", 413: _SIZE, 429: _RATE}.items()
    },
}


def whatif_route(
    live: LiveMonitor, read: Callable[[Request], Awaitable[bytes]], counter: Counter
) -> Callable[[Request], Awaitable[Response]]:
    turn, room, starts = asyncio.Lock(), asyncio.Semaphore(MOST_WAITING), deque[float](maxlen=MOST_A_SECOND)

    async def whatif(request: Request) -> Response:
        """VaR and ES before and after other quantities or new trades, and their change."""
        status = 200
        try:
            if live.whatif is None:
                raise HTTPException(409, "what-ifs are off. Start the server with whatif=true")
            given = _parsed(await read(request))
            if room.locked() or (len(starts) == MOST_A_SECOND and time.monotonic() - starts[0] < 1):
                raise HTTPException(429, _RATE, {"Retry-After": "1"})
            starts.append(time.monotonic())
            async with room, turn:
                return JSONResponse(await asyncio.to_thread(_answer, live, given))
        except HTTPException as error:
            status = error.status_code
            raise
        finally:
            counter.labels(status).inc()

    return whatif


def _parsed(body: bytes) -> dict[str, Any]:
    if len(body) > MOST_BYTES:
        raise HTTPException(413, _SIZE)
    usual: dict[str, Any] = {"state": {}, "quantities": {}, "trades": []}
    try:
        given = usual | json.loads(body)
    except (ValueError, TypeError, RecursionError):
        given = {}
    is_sound = given.keys() == usual.keys() and all(type(given[key]) is type(usual[key]) for key in usual)
    if not is_sound or not all(isinstance(row, dict) for row in given["trades"]):
        raise HTTPException(422, "send JSON with `quantities` by id, a list of rows `trades`, and perhaps a `state`")
    if len(given["quantities"]) + len(given["trades"]) > MOST_CHANGES:
        raise HTTPException(413, _SIZE)
    return given


def _answer(live: LiveMonitor, given: dict[str, Any]) -> dict[str, Any]:
    assert live.whatif is not None
    (monitor, answer), (when, state), notes = live.whatif, live.last_state(), dict[str, Any]()
    try:
        if given["state"]:
            when = monitor.rules.time_of(given["state"])
            state, notes = live.feed.filled(when, given["state"], dict(live.feed.known))
        return answer(when, state, given["quantities"], given["trades"]) | notes
    except (InputError, SimulationError) as error:
        raise HTTPException(422, str(error).encode(errors="backslashreplace").decode()) from None
