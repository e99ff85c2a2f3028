"""The paper's figures and its sequel's online case, drawn from real negotiations, and our values beside its own."""

from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from rot_net.audit.result import Outcome, assemble
from rot_net.audit.tally import Share
from rot_net.files.formats.topology import Topology, examples, read_topology
from rot_net.files.staging import staged
from rot_net.files.text import Reading
from rot_net.hooks import Hooks
from rot_net.jit import Floats
from rot_net.model.game import Game
from rot_net.prepare.config import RunConfig
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.report.chart import (
    BLUE,
    DASHES,
    GREEN,
    ORANGE,
    PURPLE,
    SKY,
    VERMILION,
    Bars,
    Chart,
    LineSeries,
    method_colour,
)
from rot_net.report.drawing import draw_side_by_side, save
from rot_net.report.terminal import ProgressDisplay, console, table
from rot_net.report.words import figure
from rot_net.runtimes.run import negotiate, solve

CYCLING_ROUNDS = 400
SHIFT = "shift in the target's utility"
CASES = {
    "printed": ("paper", "the paper's case as printed"),
    "plotted": ("paper-figures", "the paper's case as plotted"),
    "thirty": ("thirty", "the 3 by 30 study"),
}
# The optima of the paper's case, to compare with. The paper gives figures, not numbers: these are central
# solutions of its parameters, and its figures match the second set.
EXPECTED = {
    "printed": ("205.25", "199.961501", "194.897", "-3.728, -1.051", "-3.263, -2.086"),
    "plotted": ("216", "206.511391", "202.523", "-3.873, 0", "-0.239, -3.866"),
}


@dataclass(frozen=True)
class Run:
    """A negotiation that was audited after every round."""

    outcome: Outcome
    plans: Floats  # one row a round
    shifts: Floats

    def series(self, key: str) -> Floats:
        return np.array([row[key] for row in self.outcome.history], np.float64)

    @property
    def rounds(self) -> Floats:
        return self.series("rounds")


def _negotiate(game: Game, runtime: str, config: RunConfig) -> Run:
    shares: defaultdict[int, list[Share]] = defaultdict(list)

    def keep(entry: Entry) -> None:
        shares[entry.audit[1]].append(entry.share)

    config = replace(config, runtime=runtime, watch=True)
    outcome = negotiate(Topology(game), config, Hooks(on_share=keep))
    rounds = [assemble(game.layout, outcome.status, None, shares[audit]) for audit in sorted(shares)]
    return Run(outcome, np.array([one.amounts for one in rounds]), np.array([one.shifts for one in rounds]))


def _utility(runs: dict[str, Run], optima: dict[str, Outcome]) -> Chart:
    chart = Chart("1a. Social utility", "round", "utility, without the attacker's cost")
    last = max(run.rounds[-1] for run in runs.values())
    for (label, run), colour in zip(runs.items(), (BLUE, VERMILION), strict=True):
        central = optima[label].under_attack or 0.0
        chart.series.append(LineSeries(f"{label}, negotiated", colour, run.rounds, run.series("under_attack")))
        chart.series.append(LineSeries(f"central optimum, {central:.6g}", colour, [0, last], [central] * 2, "dashed"))
    return chart


def _residual(runs: dict[str, Run], optima: dict[str, Outcome]) -> Chart:
    chart = Chart("1b. Residual", "round", "distance from the central plan", log_y=True)
    for (label, run), colour in zip(runs.items(), (BLUE, VERMILION), strict=True):
        distance = np.linalg.norm(run.plans - optima[label].amounts, axis=1)
        chart.series.append(LineSeries(label, colour, run.rounds, np.maximum(distance, 1e-9)))
    return chart


def _attack(game: Game, run: Run) -> Chart:
    chart = Chart("2a. The attacker's strategy", "round", SHIFT)
    victims = np.flatnonzero(game.budget).tolist()
    for edge in sorted(
        np.flatnonzero(game.budget[game.targets.node]).tolist(), key=lambda edge: game.targets.node[edge]
    ):
        colour = (GREEN, PURPLE, ORANGE)[victims.index(game.targets.node[edge])]
        dash = DASHES[game.sources.node[edge]]
        chart.series.append(
            LineSeries(" to ".join(game.layout.ends(edge)), colour, run.rounds, run.shifts[:, edge], dash)
        )
    return chart


def _plans(game: Game, runs: dict[str, Run]) -> Chart:
    chart = Chart("2b. Transport plans", "target (compromised in red)", "amount received")
    places = np.arange(len(game.budget))
    chart.categories = [
        (name, VERMILION if budget else "black") for name, budget in zip(game.targets.names, game.budget, strict=True)
    ]
    palettes = ((BLUE, SKY, "#0b2f4a"), (VERMILION, ORANGE, "#6b2a00"))
    for (label, run), offset, colours in zip(runs.items(), (-0.2, 0.2), palettes, strict=True):
        amounts = np.zeros((len(game.sources.names), len(places)))
        amounts[game.sources.node, game.targets.node] = run.outcome.amounts
        for source, name in enumerate(game.sources.names):
            below = amounts[:source].sum(axis=0)
            chart.series.append(
                Bars(f"{label}, from {name}", colours[source], places + offset, below + amounts[source], below, 0.38)
            )
    return chart


def _case(game: Game, runtime: str, title: str, stem: Path) -> dict[str, Run]:
    games = {"no attack": game.without_attack(), "under attack": game}
    runs = {label: _negotiate(one, runtime, RunConfig(audit_every=1, tol=1e-7)) for label, one in games.items()}
    optima = {label: solve(one, RunConfig(method="conic", tol=1e-8), Hooks()) for label, one in games.items()}
    figures = (
        [_utility(runs, optima), _residual(runs, optima)],
        [_attack(game, runs["under attack"]), _plans(game, runs)],
    )
    for number, charts in enumerate(figures, 1):
        save(
            draw_side_by_side(f"Figure {number}, for {title}", charts),
            stem.with_name(f"{stem.name}-figure-{number}.png"),
        )
    return runs


def _cycling(game: Game, runtime: str, splitting: Run, path: Path) -> None:
    runs = {
        f"Algorithm 1, eta = {eta}": (
            _negotiate(game, runtime, RunConfig(method="paper", eta=eta, audit_every=1, max_rounds=CYCLING_ROUNDS)),
            method_colour("paper"),
            dash,
        )
        for eta, dash in ((1, "solid"), (5, "dashed"))
    } | {"splitting": (splitting, method_colour("splitting"), "solid")}
    edge = int(np.flatnonzero(game.budget[game.targets.node])[0])
    gaps = Chart("The audited gap", "round", "relative gap", log_y=True)
    shifts = Chart(f"The attack on {' to '.join(game.layout.ends(edge))}", "round", SHIFT)
    for label, (run, colour, dash) in runs.items():
        gaps.series.append(LineSeries(label, colour, run.rounds, run.series("gap"), dash))
        shifts.series.append(LineSeries(label, colour, run.rounds[:120], run.shifts[:120, edge], dash))
    title = "Algorithm 1 cycles where the splitting converges (the paper's case as printed)"
    save(draw_side_by_side(title, [gaps, shifts]), path)


def _online(runtime: str, path: Path) -> list[list[str]]:
    """The online case of the paper's sequel. Returns its rows of the table of values."""
    topology = read_topology(examples()["changing"], Reading())
    outcome = negotiate(topology, RunConfig(runtime=runtime, audit_every=1, tol=1e-7), Hooks())
    value = Chart("Social utility", "round, over all phases", "utility, with fairness")
    gaps = Chart("The audited gap", "round, over all phases", "relative gap", log_y=True)
    labels = ("at first", "s3 has joined", "t1 has left")
    rows = []
    before = 0
    for phase, game, label, colour in zip(
        outcome.phases, topology.games, labels, (BLUE, VERMILION, GREEN), strict=True
    ):
        optimum = solve(game, RunConfig(method="conic", tol=1e-8), Hooks()).value
        audits = [row for row in outcome.history if row.version == phase.version]
        rounds = [before + row.rounds for row in audits]
        value.series.append(LineSeries(label, colour, rounds, [row.value for row in audits]))
        value.series.append(
            LineSeries(f"central optimum, {optimum:.6g}", colour, [before, rounds[-1]], [optimum] * 2, "dashed")
        )
        gaps.series.append(LineSeries(label, colour, rounds, [max(row.gap or 0.0, 1e-9) for row in audits]))
        rows.append(["online", label, figure(phase.value, 6), figure(optimum, 6)])
        before = rounds[-1]
    title = "The online case of Hughes and Chen's paper on fair transport (CISS 2021)"
    save(draw_side_by_side(title, [value, gaps]), path)
    return rows


def _values(game: Game, runs: dict[str, Run]) -> list[str]:
    attacked = runs["under attack"].outcome
    shifts = [attacked.shifts[game.targets.node == victim] for victim in np.flatnonzero(game.budget)]
    figures = figure(runs["no attack"].outcome.value, 6), figure(attacked.value), figure(attacked.under_attack, 6)
    return [*figures, *(", ".join(f"{round(shift, 3) + 0:g}" for shift in victim) for victim in shifts)]


def _draw_cases(folder: Path, runtime: str) -> list[list[str]]:
    """Returns the rows of the table of values."""
    rows = []
    for name, (example, title) in CASES.items():
        ProgressDisplay().note(f"Negotiating {title}.")
        game = read_topology(examples()[example], Reading()).game
        runs = _case(game, runtime, title, folder / name)
        labels = ["no attack", "game value", "utility under attack"]
        labels += [f"ξ at {game.targets.names[victim]}" for victim in np.flatnonzero(game.budget)]
        expected = EXPECTED.get(name, ["–"] * len(labels))
        rows += [[name, *row] for row in zip(labels, _values(game, runs), expected, strict=True)]
        if name == "printed":
            _cycling(game, runtime, runs["under attack"], folder / "algorithm-1-cycles.png")
    ProgressDisplay().note("Negotiating the sequel's online case.")
    return rows + _online(runtime, folder / "online.png")


def reproduce(folder: Path, runtime: str) -> None:
    with staged(folder) as stage:
        rows = _draw_cases(stage.draft, runtime)
        figures = stage.places()
    for path in figures:
        console().print(str(path), soft_wrap=True)
    console().print(
        "", table("Our values beside the paper's", ["case", "figure", "negotiated", "the paper's case"], rows, 2)
    )
    console().print(
        "The paper plots its results and gives no numbers: the last column is the optimum of its parameters."
    )
