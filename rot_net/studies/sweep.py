"""Makes the runs of a sweep on the simulated clock, and gives a row for each."""

from collections.abc import Generator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from random import Random
from statistics import fmean
from threading import Event
from typing import Any

import numpy as np

from rot_net.audit.result import Row
from rot_net.hooks import Hooks
from rot_net.jit import Floats
from rot_net.methods.plugin import Plugin
from rot_net.model.game import Game
from rot_net.model.node_data import NodeData, spans
from rot_net.model.split import node_count
from rot_net.network.faults import values_of
from rot_net.prepare.services import MOST_NODES_UNGROUPED, prepare
from rot_net.protocol.byzantine.liars import Liar, Message
from rot_net.runtimes.run import keeping_noise
from rot_net.runtimes.virtual import Simulation
from rot_net.studies.grid import LATER_COLUMNS, Note, Point
from rot_net.studies.journal import FILE, Journal, keys_of
from rot_net.studies.pool import in_parallel

FAULT_AXES = ("loss", "delay", "jitter")
MOST_CURVE_POINTS = 400
MOST_CHECKED_AHEAD = 10_000


class CuriousNeighbour:
    """Rebuilds the sources' utilities from the messages that they send it.

    It plays the worst case: it hears all that a source sends, as a service that holds all its targets does. At each
    audit a source declares the price θ − γ for each edge. So its utilities are known, but for the θ that they share,
    which changes none of its choices.
    """

    def __init__(self, game: Game) -> None:
        self._game = game
        self._guess = np.full(game.edge_count, np.nan)
        guess = self._guess

        class Listener(Liar):
            """It changes nothing. Of the source's data it uses only which edges a link carries."""

            def __init__(self, data: NodeData, random: Random) -> None:
                self._edges = {peer: data.edges[span] for peer, span in spans(data.links).items()}

            def rewrite(self, message: Message) -> Message:
                edges = self._edges[message.to]
                if message.kind == "declaration":
                    guess[edges] = -message.values[-len(edges) :]
                return message

        self.listener: type[Liar] = Listener

    def error(self) -> float | None:
        """The root mean square, over edges, of how far its guess is from the true utilities."""
        sources = self._game.sources
        miss: Floats = self._guess - sources.utility
        if self._game.minimize or np.isnan(miss).any():
            return None
        shared = np.bincount(sources.node, miss) / np.maximum(np.bincount(sources.node), 1)
        return float(np.sqrt(np.mean((miss - shared[sources.node]) ** 2)))


class _Curve:
    """A run's gap at each audit, with the rounds, time and traffic that it had taken by then."""

    def __init__(self) -> None:
        self._points: list[Row] = []
        self._version = 0
        self._earlier_rounds = 0.0
        # A restart or an update gives a service new counters, so the old ones are kept.
        self._channels: dict[int, Any] = {}
        self._peers: dict[int, Any] = {}

    def add(self, audit: Row, simulation: Simulation) -> None:
        cores = [host.core for host in simulation.hosts.values() if host.core]
        for core in cores:
            self._peers[id(core.peer)] = core.peer
            self._channels |= {id(channel): channel for channel in core.channels.values()}
        version = max((core.config.version for core in cores), default=self._version)
        so_far = self._points[-1]["rounds"] if self._points else 0.0
        if version != self._version or self._earlier_rounds + audit["rounds"] < so_far:
            self._earlier_rounds = so_far  # After an update or a replan, the services count their rounds from 0.
        self._version = version
        point = {
            "rounds": self._earlier_rounds + audit["rounds"],
            "seconds": float(audit["seconds"]),
            "gap": None if audit["gap"] is None else float(audit["gap"]),
            "bytes": float(sum(channel.bytes for channel in self._channels.values())),
            "payload_bytes": float(sum(peer.payload_bytes for peer in self._peers.values())),
        }
        self._points.append(point)

    def points(self) -> list[Row]:
        """Of a long run, evenly spaced ones from the first to the last."""
        count = len(self._points)
        places = np.linspace(0, count - 1, min(count, MOST_CURVE_POINTS))
        return [self._points[round(place)] for place in places]


def _run(point: Point) -> Row:
    curve = _Curve()
    with keeping_noise(prepare(point.topology, point.config)) as prepared:
        assert prepared.checker is not None
        spy = CuriousNeighbour(prepared.checker.game)
        for name, config in prepared.configs.items() if "privacy" in point.more else ():
            if config.data.role == "source" and not config.liar:
                prepared.configs[name] = replace(config, liar=Plugin("listener", spy.listener))
        simulation: Simulation = Simulation(prepared, Hooks(on_audit=lambda audit: curve.add(audit, simulation)))
        outcome = simulation.run()
    row: Row = {"method": point.config.method_plugin.name, "pacing": prepared.observer.settings.pacing}
    row |= {axis: fmean(values_of(point.topology.scenario.defaults, axis)) for axis in FAULT_AXES}
    row |= {"seed": point.config.seed, "status": outcome.status.value}
    row |= {key: getattr(outcome, key) for key in ("seconds", "rounds", "value", "gap")}
    row |= {key: outcome.messages[key] for key in ("sent", "dropped", "bytes", "payload_bytes")}
    row |= {"last_value": outcome.last.value, "last_gap": outcome.last.gap, "services": len(outcome.services)}
    row["accused"] = " ".join(outcome.accused)
    if "privacy" in point.more:
        private = outcome.privacy
        row |= {"true_value": private.get("true_value") if private else outcome.value, "neighbour_error": spy.error()}
    return row | {"curve": curve.points(), "reason": outcome.reason}


def _labelled(point: Point, results: Row) -> Row:
    """With the conditions that the sweep varies. What came of a lie, or of privacy, follows that condition."""
    following = {"lie": ("accused",), "privacy": ("true_value", "neighbour_error")}
    row = {key: value for key, value in results.items() if not any(key in keys for keys in following.values())}
    row |= {key: None for key in LATER_COLUMNS if key not in row}  # An earlier release made this run.
    for condition, value in point.more.items():
        if row.get(condition) is None:  # `services` says how many there were, whatever was asked for.
            row[condition] = value
        row |= {key: results[key] for key in following.get(condition, ())}
    return row


def _grouping_note(point: Point, services: int) -> str | None:
    """What to say if the nodes are grouped though nobody asked for that."""
    games = point.topology.games
    nodes = max(map(node_count, games))
    was_asked = point.config.services is not None or any(game.owners for game in games)
    if was_asked or nodes <= max(services, MOST_NODES_UNGROUPED):
        return None
    return (
        f"Grouping the {nodes:,} nodes of {point.more.get('problem', 'the problem')} into {services} services, "
        "so only the messages between those are sent and counted. "
        f"For one service for each node, give --services {nodes} (in Python, services={nodes})."
    )


def _check_ahead(points: Sequence[Point], note: Note) -> None:
    """Refuse bad input, and say what will be grouped, before anything starts."""
    problems: set[str | None] = set()
    notes: dict[str | None, None] = {}
    for index, point in enumerate(points):
        problem = point.more.get("problem")
        if point.first and (index < MOST_CHECKED_AHEAD or problem not in problems):
            problems.add(problem)
            prepared = prepare(point.topology, point.config)
            notes[_grouping_note(point, len(prepared.configs))] = None
    for line in filter(None, notes):
        note(line)


class Sweep:
    """With a `folder`, each run is kept there when it ends, and one that is there already is not made again."""

    def __init__(self, points: Sequence[Point], folder: Path | None, note: Note) -> None:
        _check_ahead(points, note)
        self._points = points
        self._journal = Journal(folder) if folder else None
        self._keys = keys_of(points) if folder else []
        kept = self._journal.read() if self._journal else {}
        self._results = {index: kept[key] for index, key in enumerate(self._keys) if key in kept}
        if older := sum("last_value" not in results for results in self._results.values()):
            note(
                f"An earlier release made {older:,} of the kept runs. They have no last_value, last_gap or services, "
                f"and only a first seed has a curve. To make them again, delete {FILE}."
            )

    @property
    def left(self) -> int:
        return len(self._points) - len(self._results)

    @property
    def rows(self) -> list[Row]:
        """Of the runs that have ended, in the order of the grid."""
        return [_labelled(self._points[index], self._results[index]) for index in sorted(self._results)]

    def run(self, cancel: Event, executor: Executor | None = None) -> Generator[None, None, None]:
        """Make the runs that are left, and yield after each."""
        left = [index for index in range(len(self._points)) if index not in self._results]
        for place, results in in_parallel(_run, [self._points[index] for index in left], cancel, executor):
            self._results[left[place]] = results
            if self._journal and results["status"] != "failed":  # Its cause may lie outside the key.
                self._journal.add(self._keys[left[place]], results)
            yield
