"""The live page and its HTTP API, served by the observer. docs/watching.md lists the routes.

A change needs the run's token in a header, which another site cannot make a browser send. The page carries
the token, so it is served only under a loopback host name, which defeats DNS rebinding. A `private`
server, whose port other machines can reach, wants the token for every request.
"""

import asyncio
import secrets
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable, Collection, Iterable, Mapping
from contextlib import asynccontextmanager
from math import inf
from typing import Any

import orjson
from aiohttp import web

from rot_net.audit.result import Outcome, Row
from rot_net.files.formats.results import plan_csv, to_json
from rot_net.hooks import Hooks
from rot_net.model.errors import InputError, check_known, listing
from rot_net.model.game import Game
from rot_net.network.faults import READERS, Faults, read_changes
from rot_net.network.scenario import read_lie
from rot_net.network.units import duration
from rot_net.prepare.versions import MakeVersion, PreparedRun, all_bounds, bounds_row, with_new_bounds
from rot_net.report.html import page, plotly_script
from rot_net.report.view import view_of
from rot_net.runtimes.session import Session, launched
from rot_net.service.live import clock
from rot_net.service.remote import run_loop
from rot_net.service.reports import Report

MOST_NAMED = 4
_SHARES = ("loss", "duplicate", "reorder", "corrupt")
Link = tuple[str, str]


def _in_words(faults: Row) -> str:
    if faults.get("cut"):
        return "cut"
    said = [f"{key} {1000 * faults[key]:g} ms" for key in ("delay", "jitter") if faults.get(key)]
    said += [f"{key} {100 * faults[key]:g}%" for key in _SHARES if faults.get(key)]
    said += [f"{faults['rate'] / 1000:,g} kbit/s"] if faults.get("rate") else []
    if faults.get("gilbert_elliott") or faults.get("burst", Faults().burst) > 1:
        said.append("losses in bursts")
    return ", ".join(said) or "none"


def _named(links: list[Link]) -> str:
    both = set(links)
    names = [
        f"{one} ↔ {other}" if (other, one) in both else f"{one} → {other}"
        for one, other in links
        if (other, one) not in both or one < other
    ]
    return listing(names, most=MOST_NAMED)


def faults_in_force(faults: Mapping[Link, Row]) -> str:
    """The commonest setting comes last, and stands for all other links."""
    groups = defaultdict(list)
    for link, own in faults.items():
        groups[_in_words(own)].append(link)
    if not groups:
        return ""
    *rarer, usual = sorted(groups, key=lambda words: len(groups[words]))
    said = [f"{words} on {_named(groups[words])}" for words in rarer[:MOST_NAMED]]
    rest = "other links" if len(rarer) > MOST_NAMED else "all other links" if rarer else "all links"
    return f"Faults in force: {'; '.join([*said, f'{usual} on {rest}'])}."


def link_faults(links: Iterable[Link], faults: Mapping[Link, Row]) -> list[Row]:
    """Each delay and loss in force, with its links. Both are None for a link whose sender has not reported them."""
    groups = defaultdict(list)
    for link in links:
        own = faults.get(link, {})
        # A Gilbert–Elliott chain takes the place of the loss.
        loss = "in bursts" if own.get("gilbert_elliott") else own.get("loss")
        groups[own.get("delay"), loss].append(link)
    return [{"delay": delay, "loss": loss, "links": alike} for (delay, loss), alike in groups.items()]


def waiting_for(reports: Mapping[str, Report], states: Mapping[str, str]) -> str:
    said = [
        f"{listing(names, most=MOST_NAMED)}, {state}"
        for state in ("down", "paused")
        if (names := [name for name in states if states[name] == state])
    ]
    absent = {name for name, state in states.items() if state in ("down", "paused")}
    links = [
        (name, peer) for name, report in reports.items() for peer in report.unanswered if not absent & {name, peer}
    ]
    said += [f"an answer on {_named(links)}"] if links else []
    return f"Waiting for {'; '.join(said)}." if said else ""


LOOPBACK = ("localhost", "127.0.0.1", "::1")
Handler = Callable[[web.Request], Awaitable[web.StreamResponse]]


WAIT_FOR_REPORT = 5.0  # seconds that an order waits to learn whether its service takes any


class Refused(Exception):
    """A service does not take the order."""


class NotNow(Exception):
    """The run is in no state for the request."""


def _json(item: object, status: int = 200) -> web.Response:
    return web.Response(body=orjson.dumps(item), status=status, content_type="application/json")


async def _body(request: web.Request, keys: list[str]) -> Row:
    try:
        body: Any = orjson.loads(await request.read())
    except ValueError as error:
        raise InputError(f"the body is not JSON: {error}.") from error
    if not isinstance(body, dict):
        raise InputError("the body must be a JSON object.")
    check_known("key", body, keys)
    return body


class _Routes:
    def __init__(self, session: Session, private: bool) -> None:
        self.session = session
        self.private = private
        self.token = secrets.token_urlsafe(24)

    @web.middleware
    async def guard(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        reading = request.method in ("GET", "HEAD")
        offered = request.headers.get("Authorization", "").removeprefix("Bearer ")
        offered = offered or (request.query.get("token", "") if reading else "")
        trusted = secrets.compare_digest(offered.encode(errors="replace"), self.token.encode())
        open_to_it = request.path == "/plotly.js" or (not self.private and request.url.host in LOOPBACK)
        if not trusted and not (reading and open_to_it):
            return _json({"error": "This needs the run's token, as 'Authorization: Bearer TOKEN'."}, 403)
        try:
            response = await handler(request)
        except InputError as error:
            response = _json({"error": str(error)}, 400)
        except Refused as refusal:
            response = _json({"error": str(refusal)}, 403)
        except NotNow as refusal:
            response = _json({"error": str(refusal)}, 409)
        response.headers.update(
            {"X-Frame-Options": "DENY", "X-Content-Type-Options": "nosniff", "Cache-Control": "no-cache"}
        )
        return response

    def _outcome(self) -> Outcome:
        """The result, or what the services have reported so far in its shape."""
        session = self.session
        return session.outcome or session.phases.so_far(session.seconds)

    def _links(self) -> list[Link]:
        return [(name, peer) for name, peers in self.session.observer.config.neighbours.items() for peer in peers]

    def _faults(self) -> dict[tuple[str, str], Row]:
        reports = self.session.observer.reports
        return {(name, peer): faults for name, report in reports.items() for peer, faults in report.faults.items()}

    async def page(self, _: web.Request) -> web.Response:
        return web.Response(
            text=page("Live", {"token": self.token}, ("live.js",), inline=False), content_type="text/html"
        )

    async def chart_script(self, _: web.Request) -> web.FileResponse:
        return web.FileResponse(plotly_script())

    async def state(self, _: web.Request) -> web.Response:
        observer = self.session.observer
        now = clock()
        states = {name: "paused" if report.paused else report.state for name, report in observer.reports.items()}
        quiet = [name for name, heard in observer.heard.items() if now - heard > 2.0]
        states |= dict.fromkeys([*observer.down, *quiet], "down")
        faults = self._faults()
        view = view_of(self._outcome(), states, faults)
        view["faults"] = faults_in_force(faults)
        view["link_faults"] = link_faults(self._links(), faults)
        view["waiting_for"] = "" if self.session.outcome else waiting_for(observer.reports, states)
        if self.session.outcome is None:
            view |= {"status": "negotiating" if observer.origin else "starting", "sentences": []}
            if (waiting := self.session.phases.waiting_for_update) is not None:
                ended = f"Version {observer.version} ended as {view['phases'][observer.version - 1]['status']}."
                view |= {"status": "waiting", "waiting_for": f"{ended} The next update is at {waiting:g}s."}
        return _json(view | {"run": observer.generation + 1})

    async def result(self, _: web.Request) -> web.Response:
        if self.session.outcome is None:
            raise NotNow("The run has not ended.")
        return web.Response(body=to_json(self._outcome()), content_type="application/json")

    async def plan(self, _: web.Request) -> web.Response:
        return web.Response(body=b"".join(plan_csv(self._outcome())), content_type="text/csv", charset="utf-8")

    async def links(self, _: web.Request) -> web.Response:
        faults = self._faults()
        return _json(
            [row | {"faults": faults.get((row["from"], row["to"]))} for row in self.session.observer.link_rows()]
        )

    def _chosen(self, body: Row) -> tuple[list[tuple[str, str]], str]:
        neighbours = self.session.observer.config.neighbours
        links = self._links()
        between = body.get("between")
        if between is not None and (not isinstance(between, list) or len(between) != 2 or {"from", "to"} & body.keys()):
            raise InputError('between takes two services, as in ["s1", "t2"], and goes without from and to.')
        ends = between or [body.get("from"), body.get("to")]
        check_known("service", (name for name in ends if name is not None), neighbours)
        ways = [ends, ends[::-1]] if between else [ends]
        links = [
            link for link in links if any(one in (None, link[0]) and other in (None, link[1]) for one, other in ways)
        ]
        if not links:
            raise InputError("no link joins these services.")
        return links, f" {'↔' if between else '→'} ".join(name or "*" for name in ends) if any(ends) else "all links"

    async def _check_obeyed(self, names: Collection[str]) -> Row:
        """Give an order to all of these services or to none. Returns what to add to the answer."""
        observer = self.session.observer
        deadline = clock() + WAIT_FOR_REPORT
        while not observer.obeys.keys() >= set(names) and clock() < deadline:
            await asyncio.sleep(0.05)
        if refusing := observer.refusing(names):
            raise Refused(
                f"{listing(refusing)} refused, so nothing was changed. A service that has its own --data, or whose "
                "file has watch = false, takes no orders unless its operator starts it with --obey-observer."
            )
        unheard = [name for name in names if name not in observer.obeys]
        return {"unheard": unheard} if unheard else {}

    async def lie(self, request: web.Request) -> web.Response:
        body = await _body(request, ["node", "how", "by", "for"])
        check_known("service", [body.get("node")], self.session.observer.config.neighbours)
        how, by = read_lie(body, "lie")
        seconds = duration(body["for"], "for") if "for" in body else inf
        doubts = await self._check_obeyed([body["node"]])
        if self.session.outcome is not None:
            raise NotNow("The run is over, so a lie would have no effect. Start it again first.")
        self.session.start_lie(body["node"], how, by, seconds)
        return _json({"node": body["node"], "how": how} | doubts)

    async def change(self, request: web.Request) -> web.Response:
        body = await _body(request, ["from", "to", "between", "cut", *READERS])
        changes = read_changes(body, "")
        action = "change"
        if "cut" in body:
            if not isinstance(body["cut"], bool):
                raise InputError("cut must be true or false.")
            changes["cut"] = body["cut"]
            action = "partition" if body["cut"] else "heal"
        if not changes:
            raise InputError("nothing to set. Add cut, or a fault such as delay or loss.")
        links, where = self._chosen(body)
        doubts = await self._check_obeyed(sorted({sender for sender, _ in links}))
        self.session.set_faults(links, changes, action, f"{action} {where}")
        return _json({"links": len(links)} | doubts)

    def _held_problem(self) -> tuple[Game, MakeVersion]:
        phases = self.session.phases
        if phases.current.problem is None or phases.prepared.make_version is None:
            raise NotNow(
                "This observer does not hold the parties' bounds, so it cannot change them. "
                "Deploy with --examine, and with no privacy or shortfall."
            )
        return phases.current.problem.asked, phases.prepared.make_version

    async def bounds(self, _: web.Request) -> web.Response:
        game, _make_version = self._held_problem()
        return _json([bounds_row(node, bounds) for node, bounds in all_bounds(game).items()])

    async def change_bounds(self, request: web.Request) -> web.Response:
        session = self.session
        body = await _body(request, ["node", "min", "max"])
        _, make_version = self._held_problem()
        doubts = await self._check_obeyed(session.observer.config.neighbours)
        if not session.takes_updates:
            raise NotNow("The run is still starting, or has been stopped. Wait for it, or start it again.")
        session.update(with_new_bounds(session.phases.current, make_version, body, session.seconds))
        return _json({"version": session.observer.version} | doubts)

    async def again(self, _: web.Request) -> web.Response:
        doubts = await self._check_obeyed(self.session.observer.config.neighbours)
        self.session.again()
        return _json({"run": self.session.observer.generation + 2} | doubts)


@asynccontextmanager
async def serving(
    session: Session,
    address: str,
    private: bool = False,
    shown_port: int | None = None,
) -> AsyncIterator[None]:
    routes = _Routes(session, private)
    app = web.Application(middlewares=[routes.guard], client_max_size=65_536)
    pages = {"/": routes.page, "/plotly.js": routes.chart_script, "/plan.csv": routes.plan}
    calls = {
        "/api/state": routes.state,
        "/api/result": routes.result,
        "/api/links": routes.links,
        "/api/bounds": routes.bounds,
    }
    changes = {
        "/api/links": routes.change,
        "/api/again": routes.again,
        "/api/lie": routes.lie,
        "/api/bounds": routes.change_bounds,
    }
    app.add_routes([web.get(path, handler) for path, handler in (pages | calls).items()])
    app.add_routes([web.post(path, handler) for path, handler in changes.items()])
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.2)
    await runner.setup()
    try:
        host, _, port = address.rpartition(":")
        try:
            await web.TCPSite(runner, host, int(port)).start()
        except (OSError, ValueError) as error:
            raise InputError(f"cannot serve the page on {address}: {getattr(error, 'strerror', error)}.") from error
        url = f"http://127.0.0.1:{shown_port or runner.addresses[0][1]}/"
        session.hooks.on_note(f"Watch it at {url}{f'?token={routes.token}' * private} (API token: {routes.token})")
        yield
    finally:
        await runner.cleanup()


def run_watched(
    prepared: PreparedRun,
    hooks: Hooks,
    port: int,
    deliver: Callable[[Outcome], None],
) -> Outcome:
    """Deliver the outcome of each run, and keep the page up until the caller cancels."""

    async def watch() -> Outcome:
        async with launched(prepared, hooks) as session, serving(session, f"127.0.0.1:{port}"):
            async for outcome in session.outcomes():
                deliver(outcome)
                if not hooks.cancel.is_set():
                    hooks.on_note("The page stays up until Ctrl-C.")
            return outcome

    return run_loop(watch())
