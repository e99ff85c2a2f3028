"""A party's health and its Prometheus metrics, served on loopback. They say nothing of its amounts or prices."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import datetime
from typing import Any, NamedTuple

from rot_net.model.errors import InputError
from rot_net.network.connections import CONNECTED
from rot_net.party.share import Share
from rot_net.protocol.peers.peer import State

LOOPBACK = "127.0.0.1"
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"', "\n": "\\n"})


class Health(NamedTuple):
    party: str
    state: State
    rounds: int
    partners: dict[str, str]  # how each stands
    share: Share | None  # the last one
    unsaved: list[str]

    @property
    def ok(self) -> bool:
        return self.state is not State.HALTED and not self.unsaved

    def as_json(self) -> dict[str, Any]:
        share = self.share and {key: getattr(self.share, key) for key in ("status", "version", "date", "absent")}
        return {"ok": self.ok} | self._asdict() | {"share": share}

    def as_metrics(self) -> str:
        """In Prometheus's text format. Each is a gauge."""
        gauges: list[tuple[str, dict[str, str], float]] = [("healthy", {}, self.ok), ("rounds", {}, self.rounds)]
        gauges += [("state", {"state": state}, state is self.state) for state in State]
        gauges += [("partner_connected", {"partner": name}, how == CONNECTED) for name, how in self.partners.items()]
        gauges += [("unsaved_files", {}, len(self.unsaved))]
        if share := self.share:
            gauges += [("share_status", {"status": share.status}, 1), ("share_version", {}, share.version)]
            gauges += [("share_timestamp_seconds", {}, datetime.fromisoformat(share.date or "").timestamp())]
            gauges += [("absent_parties", {}, len(share.absent))]
        lines: dict[str, None] = {}  # an ordered set
        for name, labels, value in gauges:
            named = [f'{key}="{text.translate(_ESCAPES)}"' for key, text in ({"party": self.party} | labels).items()]
            lines[f"# TYPE rot_net_{name} gauge"] = None
            lines[f"rot_net_{name}{{{','.join(named)}}} {value + 0}"] = None
        return "\n".join(lines) + "\n"


@asynccontextmanager
async def serving_health(
    port: int | None, health: Callable[[], Health], log: Callable[[str], None]
) -> AsyncIterator[None]:
    """With the port 0 the system picks one."""
    if port is None:
        yield
        return
    try:
        from aiohttp import web
    except ImportError as error:
        raise InputError("--status-port needs the package aiohttp, which is not installed here.") from error

    async def show_health(_: web.Request) -> web.Response:
        found = health()
        return web.json_response(found.as_json(), status=200 if found.ok else 503)

    async def show_metrics(_: web.Request) -> web.Response:
        return web.Response(text=health().as_metrics())

    app = web.Application()
    app.add_routes([web.get("/", show_health), web.get("/health", show_health), web.get("/metrics", show_metrics)])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        try:
            await web.TCPSite(runner, LOOPBACK, port).start()
        except (OSError, OverflowError) as error:
            raise InputError(f"--status-port: cannot listen on {LOOPBACK}:{port}: {error}.") from error
        log(f"its status is at http://{LOOPBACK}:{runner.addresses[0][1]}/health and /metrics")
        yield
    finally:
        await runner.cleanup()
