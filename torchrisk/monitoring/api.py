"""The server's routes. It needs the extra `serve`."""

import asyncio
import contextlib
import hmac
import ipaddress
import json
import math
import re
import time
from collections import ChainMap
from collections.abc import AsyncIterator
from importlib import resources
from typing import Annotated, Any

from fastapi import Depends, FastAPI, HTTPException, Request, Response
from fastapi.responses import HTMLResponse, JSONResponse
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, Gauge, Histogram, generate_latest
from starlette.requests import ClientDisconnect

from torchrisk.errors import InputError
from torchrisk.monitoring.feed import Feed
from torchrisk.monitoring.live import LiveMonitor
from torchrisk.monitoring.whatif_route import WHATIF_ROUTE, whatif_route
from torchrisk.proxies import Assessment
from torchrisk.version import __version__

MOST_BYTES = 8 * 2**20
MOST_STATES = 10_000
_WATCH_SECONDS = 0.25
# Work on more bytes than this leaves the event loop, so that it does not hold up single states.
_SMALL = 2**14
_HOST = re.compile(r"([\w.]+|\[[\da-fA-F:.]+\])(:\d{1,5})?", re.ASCII)
_POLICY = "default-src 'none'; script-src 'unsafe-inline'; style-src 'unsafe-inline'; connect-src 'self'; img-src data:"

_STATE = {
    "type": "object",
    "description": "The time, in years or as an ISO date, and a number for each of the factors that /health lists.",
    "required": ["time"],
    "properties": {"time": {"type": ["number", "string"]}},
    "additionalProperties": True,
}
_BATCH = {"type": "array", "items": _STATE, "minItems": 1, "maxItems": MOST_STATES}
_TYPES = {float: "number", str: "string", bool: "boolean"}
_ANSWER = {
    "type": "object",
    "properties": {name: {"type": _TYPES[kind]} for name, kind in Assessment.__annotations__.items()},
    "description": "A default monitor adds threshold, loss, loss_low, loss_high and measures.",
}


def _either(one: dict[str, Any], several: dict[str, Any], key: str) -> dict[str, Any]:
    named = {"type": "object", "required": [key], "properties": {key: several}}
    return {"application/json": {"schema": {"anyOf": [one, several, named]}}}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host.strip("[]")).is_loopback
    except ValueError:
        return host.lower() == "localhost"


class _Metrics:
    def __init__(self, live: LiveMonitor) -> None:
        registry = self.registry = CollectorRegistry()
        self.requests = Counter("torchrisk_requests", "Requests to /predict.", ["status"], registry=registry)
        self.states = Counter("torchrisk_states", "States answered.", registry=registry)
        self.outside = Counter("torchrisk_out_of_range", "States outside the training range.", registry=registry)
        buckets = (1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.1, 1)
        self.seconds = Histogram("torchrisk_request_seconds", "Time in /predict.", buckets=buckets, registry=registry)
        self.probability = Gauge("torchrisk_probability", "That of the last state.", registry=registry)
        self.dangerous = Gauge("torchrisk_dangerous", "1 if the last state is dangerous.", registry=registry)
        self.loss = Gauge("torchrisk_loss", "The loss so far in the last state.", registry=registry)
        self.risk = Gauge("torchrisk_risk", "VaR and ES in the last state.", ["measure", "level"], registry=registry)
        self.whatifs = Counter("torchrisk_whatifs", "Requests to /whatif.", ["status"], registry=registry)
        followed = {
            "limit": (
                "The limit on the first measure.",
                lambda: math.nan if live.feed.limit is None else live.feed.limit,
            ),
            "breach": ("1 while the last state is over the limit.", lambda: live.feed.is_breached),
            "breaches": ("How often the limit has come to be passed.", lambda: live.feed.breaches),
        }
        for name, (meaning, function) in followed.items():
            Gauge(f"torchrisk_{name}", meaning, registry=registry).set_function(function)
        for gauge in (self.probability, self.dangerous, self.loss):
            gauge.set(float("nan"))
        Gauge("torchrisk_reloads", "Monitors loaded since the first.", registry=registry).set_function(
            lambda: live.reloads
        )
        Gauge("torchrisk_reload_failures", "Files that would not load.", registry=registry).set_function(
            lambda: live.failures
        )

    def count(self, answers: list[dict[str, Any]]) -> None:
        self.states.inc(len(answers))
        self.outside.inc(sum(answer["out_of_range"] for answer in answers))
        self.probability.set(answers[-1]["probability"])
        self.dangerous.set(answers[-1]["dangerous"])
        self.loss.set(answers[-1].get("loss", math.nan))
        for own in answers[-1].get("measures", ()):
            self.risk.labels(own["name"], own["parameter"]).set(own["estimate"])


def create_app(live: LiveMonitor, token: str | None = None) -> FastAPI:
    """With a `token`, every route that tells of the book needs it. Without, they answer only this machine's names."""

    @contextlib.asynccontextmanager
    async def watching(app: FastAPI) -> AsyncIterator[None]:
        async def watch() -> None:
            while True:
                await asyncio.sleep(_WATCH_SECONDS)
                await asyncio.to_thread(live.refresh)

        task = asyncio.create_task(watch())
        yield
        task.cancel()

    async def admit(
        request: Request, given: Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]
    ) -> None:
        if token is not None:
            if given is None or not hmac.compare_digest(given.credentials.encode(), token.encode()):
                raise HTTPException(
                    401, "send the token, as `Authorization: Bearer TOKEN`", {"WWW-Authenticate": "Bearer"}
                )
            return
        # Any page in a browser on this machine can reach loopback, under its own site's name or from its own origin.
        # The header is judged as it came: `request.url` puts the server's own address in place of one it cannot parse.
        host, origin = ",".join(request.headers.getlist("host")), request.headers.get("origin")
        name = _HOST.fullmatch(host)
        if not (name and is_loopback(name[1])) or (origin is not None and origin.partition("//")[2] != host):
            raise HTTPException(403, "without a token, the server answers only at localhost, and no other site's pages")

    limits = f"A request holds at most {MOST_BYTES >> 20} MiB and {MOST_STATES:,} states."
    app = FastAPI(
        title="torchrisk", version=__version__, description=limits, lifespan=watching, docs_url=None, redoc_url=None
    )
    guarded, metrics = [Depends(admit)], _Metrics(live)
    page = (resources.files("torchrisk.monitoring") / "page.html").read_text("utf-8")

    @app.post(
        "/predict",
        dependencies=guarded,
        openapi_extra={"requestBody": {"required": True, "content": _either(_STATE, _BATCH, "states")}},
        responses={
            200: {"content": _either(_ANSWER, {"type": "array", "items": _ANSWER}, "results")},
            413: {"description": limits},
            422: {"description": "A state cannot be answered, so none is. `detail` names it and says why."},
        },
    )
    async def predict(request: Request) -> Response:
        """The answer to one state, or the answers to a batch in its order and shape."""
        started, status = time.perf_counter(), 200
        try:
            body, feed = await _body(request), live.feed
            is_small = len(body) <= _SMALL
            text, answers, last = _answer(feed, body) if is_small else await asyncio.to_thread(_answer, feed, body)
            live.record(feed.monitor, answers, last)
            metrics.count(answers)
            return Response(text, media_type="application/json")
        except HTTPException as error:
            status = error.status_code
            raise
        finally:
            metrics.requests.labels(status).inc()
            metrics.seconds.observe(time.perf_counter() - started)

    app.post("/whatif", dependencies=guarded, **WHATIF_ROUTE)(whatif_route(live, _body, metrics.whatifs))

    @app.get("/health", dependencies=guarded)
    async def health() -> dict[str, Any]:
        """The monitor in use. `reload_error` says why a newer file is not."""
        return {"status": "ok", **live.description(), "limits": {"bytes": MOST_BYTES, "states": MOST_STATES}}

    @app.get("/recent", dependencies=guarded)
    def recent() -> Response:
        """The latest answers, and the factors that drive the last."""
        return JSONResponse(live.recent())

    @app.post("/reload", dependencies=guarded, responses={409: {"description": "The old monitor stays."}})
    def reload() -> dict[str, Any]:
        """Load the file now. The server also does so by itself, within a second of a change."""
        live.refresh(force=True)
        if live.error is not None:
            raise HTTPException(409, live.error)
        return live.description()

    @app.get("/metrics", dependencies=guarded, response_class=Response)
    async def scrape() -> Response:
        """Prometheus metrics."""
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/", response_class=HTMLResponse)
    async def live_page() -> Response:
        """The live page. It holds nothing of the book until it has asked /recent."""
        return HTMLResponse(page, headers={"Content-Security-Policy": _POLICY})

    return app


async def _body(request: Request) -> bytes:
    body, declared = bytearray(), request.headers.get("content-length", "")
    too_long = HTTPException(413, f"a request holds at most {MOST_BYTES >> 20} MiB. Send smaller batches")
    if declared.isdecimal() and int(declared) > MOST_BYTES:
        raise too_long
    with contextlib.suppress(ClientDisconnect):
        async for piece in request.stream():
            body += piece
            if len(body) > MOST_BYTES:
                raise too_long
    return bytes(body)


def _answer(feed: Feed, body: bytes) -> tuple[str, list[dict[str, Any]], tuple[float, Any]]:
    """The reply, its answers, and the last state."""
    try:
        given = json.loads(body)
    except (ValueError, RecursionError):
        raise HTTPException(422, 'the body must be JSON, such as {"time": 0.1, "S1": 50.2}') from None
    is_named = isinstance(given, dict) and isinstance(given.get("states"), list)
    batch = given["states"] if is_named else given
    states = batch if isinstance(batch, list) else [batch]
    if len(states) > MOST_STATES:
        raise HTTPException(413, f"a request holds at most {MOST_STATES:,} states. Send smaller batches")
    if not states or not all(isinstance(state, dict) for state in states):
        raise HTTPException(422, "send a state, which is an object with `time` and each factor, or a list of states")
    known: dict[str, Any] = {}
    try:
        numbered = enumerate(states, 1) if batch is states else [(0, states[0])]
        checked, thresholds, notes = zip(*(_read(feed, known, *own) for own in numbered), strict=True)
        singly = (feed.monitor.assess(state[0], state[1], own) for state, own in zip(checked, thresholds, strict=True))
        answers = feed.monitor.assess_checked(checked, thresholds) if len(checked) > 8 else list(singly)
    except InputError as error:
        raise HTTPException(422, str(error).encode(errors="backslashreplace").decode()) from None
    feed.known |= known
    results = [answer._asdict() | own for answer, own in zip(answers, notes, strict=True)]
    results = [own | feed.judged(own) for own in results]
    return (
        json.dumps({"results": results} if is_named else results if batch is states else results[0]),
        results,
        checked[-1],
    )


def _read(feed: Feed, known: dict[str, Any], number: int, state: dict[str, Any]) -> tuple[Any, float | None, Any]:
    """The time and factors, any threshold, and what was assumed. The batch's `known` is kept only if all are sound."""
    try:
        time = feed.monitor.rules.time_of(state)
        whole, notes = feed.filled(time, state, ChainMap(known, feed.known))
        return feed.monitor.checked(time, whole), feed.monitor.rules.threshold_of(state), notes
    except InputError as error:
        raise InputError(f"state {number}: {error}" if number else str(error)) from None
