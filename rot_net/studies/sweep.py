"""Makes the runs of a sweep on the simulated clock, and gives a row for each."""

from collections.abc import Generator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from random import Random
from statistics import fmean
from threading import Event

import numpy as np

from rot_net.audit.result import Row
from rot_net.hooks import Hooks
from rot_net.jit import Floats
from rot_net.methods.plugin import Plugin
from rot_net.model.game import Game
from rot_net.model.node_data import NodeData, spans
from rot_net.network.faults import values_of
from rot_net.prepare.services import prepare
from rot_net.protocol.byzantine.liars import Liar, Message
from rot_net.runtimes.run import keeping_noise
from rot_net.runtimes.virtual import Simulation
from rot_net.studies.grid import Point
from rot_net.studies.journal import Journal, keys_of
from rot_net.studies.pool import in_parallel

FAULT_AXES = ("loss", "delay", "jitter")
MOST_CURVE_POINTS = 200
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


def _run(point: Point) -> Row:
    curve: list[Row] = []

    def on_audit(row: Row) -> None:
        cores = [host.core for host in simulation.hosts.values() if host.core]
        sent = sum(channel.bytes for core in cores for channel in core.channels.values())
        curve.append({key: float(row[key]) for key in ("rounds", "seconds", "gap")} | {"bytes": float(sent)})

    with keeping_noise(prepare(point.topology, point.config)) as prepared:
        assert prepared.checker is not None
        spy = CuriousNeighbour(prepared.checker.game)
        for name, config in prepared.configs.items() if "privacy" in point.more else ():
            if config.data.role == "source" and not config.liar:
                prepared.configs[name] = replace(config, liar=Plugin("listener", spy.listener))
        simulation = Simulation(prepared, Hooks(on_audit=on_audit) if point.first else Hooks())
        outcome = simulation.run()
    row: Row = {"method": point.config.method_plugin.name, "pacing": prepared.observer.settings.pacing}
    row |= {axis: fmean(values_of(point.topology.scenario.defaults, axis)) for axis in FAULT_AXES}
    row |= {"seed": point.config.seed, "status": outcome.status.value}
    row |= {key: getattr(outcome, key) for key in ("seconds", "rounds", "value", "gap")}
    row |= {key: outcome.messages[key] for key in ("sent", "dropped", "bytes", "payload_bytes")}
    row["accused"] = " ".join(outcome.accused)
    if "privacy" in point.more:
        private = outcome.privacy
        row |= {"true_value": private.get("true_value") if private else outcome.value, "neighbour_error": spy.error()}
    return row | {"curve": curve[:: -max(len(curve) // MOST_CURVE_POINTS, 1)][::-1], "reason": outcome.reason}


def _labelled(point: Point, results: Row) -> Row:
    """With the conditions that the sweep varies. What came of a lie, or of privacy, follows that condition."""
    following = {"lie": ("accused",), "privacy": ("true_value", "neighbour_error")}
    row = {key: value for key, value in results.items() if not any(key in keys for keys in following.values())}
    for condition, value in point.more.items():
        row[condition] = value
        row |= {key: results[key] for key in following.get(condition, ())}
    return row


class Sweep:
    """With a `folder`, each run is kept there when it ends, and one that is there already is not made again."""

    def __init__(self, points: Sequence[Point], folder: Path | None = None) -> None:
        for point in points[:MOST_CHECKED_AHEAD]:
            if point.first:
                prepare(point.topology, point.config)  # Refuse bad input before anything starts.
        self._points = points
        self._journal = Journal(folder) if folder else None
        self._keys = keys_of(points) if folder else []
        kept = self._journal.read() if self._journal else {}
        self._results = {index: kept[key] for index, key in enumerate(self._keys) if key in kept}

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
