"""The paper's figures, drawn from real negotiations, and our values beside its own."""

import io
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from rot_net.audit.result import Outcome, assemble
from rot_net.files.text import Reading, make_folder, write_file
from rot_net.files.topology import examples, read_topology
from rot_net.launch.prepare import Launch
from rot_net.launch.run import negotiate, solve
from rot_net.methods.splitting.steps import Share
from rot_net.model.game import Game
from rot_net.model.jit import Floats
from rot_net.model.settings import Settings
from rot_net.network.scenario import Scenario
from rot_net.protocol.audit_log import Entry
from rot_net.report.terminal import Progress, console, table
from rot_net.report.words import figure
from rot_net.service.hooks import Hooks

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, VERMILION, GREEN, PURPLE, ORANGE, SKY = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"
CYCLING_ROUNDS = 400
CASES = {
    "printed": ("paper", "the paper's case as printed"),
    "plotted": ("paper-figures", "the paper's case as plotted"),
    "thirty": ("thirty", "the 3×30 study"),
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


def _negotiate(game: Game, runtime: str, settings: Settings) -> Run:
    shares: defaultdict[int, list[Share]] = defaultdict(list)

    def keep(entry: Entry) -> None:
        shares[entry.audit[1]].append(entry.share)

    outcome = negotiate(game, Scenario(), settings, Launch(runtime, watch=True), Hooks(on_share=keep))
    rounds = [assemble(game.layout, outcome.status, None, shares[audit]) for audit in sorted(shares)]
    return Run(outcome, np.array([one.amounts for one in rounds]), np.array([one.shifts for one in rounds]))


def _finish(axes: Axes, title: str, x: str, y: str, columns: int = 2) -> None:
    axes.set(xlabel=x, ylabel=y)
    axes.set_title(title, loc="left", fontsize=11)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(axis="y", color="0.9")
    axes.set_axisbelow(True)
    axes.legend(frameon=False, ncols=columns, fontsize=9, loc="upper center", bbox_to_anchor=(0.5, -0.17))


def _utility(axes: Axes, runs: dict[str, Run], optima: dict[str, Outcome]) -> None:
    for (label, run), colour in zip(runs.items(), (BLUE, VERMILION), strict=True):
        axes.plot(run.rounds, run.series("under_attack"), color=colour, label=f"{label}, negotiated")
        central = optima[label].under_attack or 0.0
        axes.axhline(central, color=colour, linestyle="--", linewidth=1, label=f"central optimum, {central:.6g}")
    _finish(axes, "1a. Social utility", "round", "utility, without the attacker's cost")


def _residual(axes: Axes, runs: dict[str, Run], optima: dict[str, Outcome]) -> None:
    for (label, run), colour in zip(runs.items(), (BLUE, VERMILION), strict=True):
        distance = np.linalg.norm(run.plans - optima[label].amounts, axis=1)
        axes.semilogy(run.rounds, np.maximum(distance, 1e-9), color=colour, label=label)
    _finish(axes, "1b. Residual", "round", "distance from the central plan")


def _attack(axes: Axes, game: Game, run: Run) -> None:
    victims = np.flatnonzero(game.budget).tolist()
    for edge in sorted(np.flatnonzero(game.budget[game.targets.node]), key=lambda edge: game.targets.node[edge]):
        source, target = game.sources.node[edge], game.targets.node[edge]
        axes.plot(
            run.rounds, run.shifts[:, edge], color=(GREEN, PURPLE, ORANGE)[victims.index(target)],
            linestyle=("-", "--", ":")[source], label=f"{game.sources.names[source]} → {game.targets.names[target]}",
        )  # fmt: skip
    _finish(axes, "2a. The attacker's strategy", "round", "shift ξ in the target's utility", len(victims))


def _plans(axes: Axes, game: Game, runs: dict[str, Run]) -> None:
    places = np.arange(len(game.targets.names))
    palettes = ((BLUE, SKY, "#0b2f4a"), (VERMILION, ORANGE, "#6b2a00"))
    for (label, run), offset, colours in zip(runs.items(), (-0.2, 0.2), palettes, strict=True):
        amounts = np.zeros((len(game.sources.names), len(places)))
        amounts[game.sources.node, game.targets.node] = run.outcome.amounts
        for source, name in enumerate(game.sources.names):
            below = amounts[:source].sum(axis=0)
            axes.bar(
                places + offset, amounts[source], 0.38, below, color=colours[source], label=f"{label}, from {name}"
            )
    axes.set_xticks(
        places, game.targets.names, rotation=90 if len(places) > 10 else 0, fontsize=8 if len(places) > 10 else 10
    )
    for tick, budget in zip(axes.get_xticklabels(), game.budget, strict=True):
        tick.set(color=VERMILION if budget else "black", fontweight="bold" if budget else "normal")
    axes.set_xlim(-0.7, len(places) - 0.3)
    axes.set_ylim(0, 1.05 * game.targets.high.max())
    _finish(axes, "2b. Transport plans", "target (compromised in bold)", "amount received")


def _save(drawn: Figure, title: str, path: Path) -> None:
    drawn.suptitle(title, fontweight="bold")
    picture = io.BytesIO()
    drawn.savefig(picture, format="png", dpi=130)
    write_file(path, picture.getvalue())
    console().print(str(path), soft_wrap=True)


def _case(game: Game, runtime: str, title: str, stem: Path) -> dict[str, Run]:
    games = {"no attack": game.without_attack(), "under attack": game}
    runs = {label: _negotiate(one, runtime, Settings(audit_every=1, tol=1e-7)) for label, one in games.items()}
    optima = {label: solve(one, "conic", Settings(tol=1e-8), Hooks()) for label, one in games.items()}
    first, second = (Figure((11, 4.8), layout="constrained") for _ in range(2))
    _utility(first.add_subplot(1, 2, 1), runs, optima)
    _residual(first.add_subplot(1, 2, 2), runs, optima)
    _attack(second.add_subplot(1, 2, 1), game, runs["under attack"])
    _plans(second.add_subplot(1, 2, 2), game, runs)
    for number, drawn in enumerate((first, second), 1):
        _save(drawn, f"Figure {number}, for {title}", stem.with_name(f"{stem.name}-figure-{number}.png"))
    return runs


def _cycling(game: Game, runtime: str, splitting: Run, path: Path) -> None:
    runs = {
        f"Algorithm 1, η = {eta}": (
            _negotiate(game, runtime, Settings("paper", eta=eta, audit_every=1, max_rounds=CYCLING_ROUNDS)),
            colour,
        )
        for eta, colour in ((1, VERMILION), (5, GREEN))
    } | {"splitting": (splitting, BLUE)}
    drawn = Figure((11, 4.8), layout="constrained")
    gaps, shifts = drawn.add_subplot(1, 2, 1), drawn.add_subplot(1, 2, 2)
    edge = np.flatnonzero(game.budget[game.targets.node])[0]
    for label, (run, colour) in runs.items():
        gaps.semilogy(run.rounds, run.series("gap"), color=colour, label=label, linewidth=1.2)
        shifts.plot(run.rounds[:120], run.shifts[:120, edge], color=colour, label=label, linewidth=1.2)
    _finish(gaps, "The audited gap", "round", "relative gap", 3)
    ends = f"{game.sources.names[game.sources.node[edge]]} → {game.targets.names[game.targets.node[edge]]}"
    _finish(shifts, f"The attack on {ends}", "round", "shift ξ in the target's utility", 3)
    _save(drawn, "Algorithm 1 cycles where the splitting converges (the paper's case as printed)", path)


def _values(game: Game, runs: dict[str, Run]) -> list[str]:
    attacked = runs["under attack"].outcome
    shifts = [attacked.shifts[game.targets.node == victim] for victim in np.flatnonzero(game.budget)]
    figures = figure(runs["no attack"].outcome.value, 6), figure(attacked.value), figure(attacked.under_attack, 6)
    return [*figures, *(", ".join(f"{round(shift, 3) + 0:g}" for shift in victim) for victim in shifts)]


def reproduce(folder: Path, runtime: str) -> None:
    make_folder(folder)
    rows = []
    for name, (example, title) in CASES.items():
        Progress().note(f"Negotiating {title}.")
        game = read_topology(examples()[example], Reading()).game
        runs = _case(game, runtime, title, folder / name)
        labels = ["no attack", "game value", "utility under attack"]
        labels += [f"ξ at {game.targets.names[victim]}" for victim in np.flatnonzero(game.budget)]
        expected = EXPECTED.get(name, ["–"] * len(labels))
        rows += [[name, *row] for row in zip(labels, _values(game, runs), expected, strict=True)]
        if name == "printed":
            _cycling(game, runtime, runs["under attack"], folder / "algorithm-1-cycles.png")
    console().print(
        "", table("Our values beside the paper's", ["case", "figure", "negotiated", "the paper's case"], rows, 2)
    )
    console().print(
        "The paper plots its results and gives no numbers: the last column is the optimum of its parameters."
    )
