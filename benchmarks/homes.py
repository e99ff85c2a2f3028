"""Homes with their own CVXPY models trade energy, by our splitting and by textbook consensus ADMM.

The textbook method takes the place of `Consensus` in the same driver. So the two have the same exact step, the same
audits on the same schedule, and the same count of rounds.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import tomli_w

import rot_net
from benchmarks.harness import print_table
from rot_net.files.formats.topology import examples
from rot_net.jit import Floats
from rot_net.methods.consensus import Consensus, Point, Units
from rot_net.model.cones import ConicProgram
from rot_net.model.node_data import PartyData
from rot_net.observer.observer import Observer
from rot_net.protocol.negotiation import consensus_driver

HOURS = range(24)
RINGS = 3  # A home has two partners in each, so at most six in all.
TOLERANCE = 1e-4
MOST_ROUNDS = 2000
FIRST_EXPONENT = 10  # A fixed step ρ is √2 to some exponent.
# For each number of homes: the search ends when ρ beats those whose exponents are this far above and below its own.
SEARCHES = {5: (1, 2, 3, 4, 6), 20: (1, 2), 50: (2,)}


# The problems


def _partners(count: int, random: np.random.Generator) -> list[tuple[int, int]]:
    """Each pair comes both ways round."""
    pairs = set()
    for _ in range(RINGS):
        ring = random.permutation(count).tolist()
        for one, other in zip(ring, ring[1:] + ring[:1], strict=True):
            pairs |= {(one, other), (other, one)}
    return sorted(pairs)


def write_community(folder: Path, count: int, seed: int = 0) -> Path:
    """Each home is one of the example `community`, with other numbers. Returns the agreement."""
    random = np.random.default_rng(seed)
    example = examples()["community"].with_name("home0.py").read_text(encoding="utf-8")
    for home in range(count):
        load = random.uniform(0.3, 1.5, len(HOURS)).round(1).tolist()
        panels = int(random.integers(4, 9)) if home % 2 == 0 else 0
        battery = random.choice([0, 8])
        numbers = f"LOAD = np.array({load})\nSOLAR = SOLAR / PANELS * {panels}\nBATTERY = {battery}\n"
        (folder / f"home{home}.py").write_text(example + numbers, encoding="utf-8")
    pairs = _partners(count, random)
    edges = [{"source": f"home{a}@{hour}", "target": f"home{b}@{hour}"} for hour in HOURS for a, b in pairs]
    parties = {f"home{home}": {"key": "", "nodes": [f"home{home}@{hour}" for hour in HOURS]} for home in range(count)}
    agreement = folder / "agreement.toml"
    agreement.write_text(tomli_w.dumps({"objective": "minimize", "edges": edges, "parties": parties}))
    return agreement


# The textbook method


def textbook_admm(rho: float) -> type[Consensus]:
    """Consensus ADMM in its scaled form. The two ends of an edge send each other x, and both work out z and u."""

    class TextbookADMM(Consensus):
        def __init__(self, data: PartyData, start: Point, free: bool) -> None:
            super().__init__(data, start, free)
            self._scaled_dual = np.zeros(len(data.edges))

        def _mean_and_dual(self) -> tuple[Floats, Floats]:
            mean = (self.sent + self.heard) / 2
            return mean, self._scaled_dual + self.sent - mean

        def point(self) -> Point:
            mean, dual = self._mean_and_dual()
            return Point(mean, -self._paid * rho * dual)

        def restart(self, data: PartyData, units: Units, subsidy: Floats, audited: Point | None) -> None:
            """The solver is scaled afresh, as ours is. The step and the iterates stay as they are."""
            proposals = self.sent, self.heard
            super().restart(data, units._replace(eta=rho), subsidy, audited)
            self.sent, self.heard = proposals

        def step(self) -> None:
            mean, self._scaled_dual = self._mean_and_dual()
            choice = self._problem.solve(rho * (mean - self._scaled_dual) + self._subsidy)
            assert choice is not None, "the solver failed"
            self.choice = choice
            self.sent = choice.amounts.copy()

        def balanced_weights(self, moved_amounts: Floats, moved_prices: Floats) -> Floats:
            return self.weights

    return TextbookADMM


# Measuring


class Run(NamedTuple):
    rounds: int
    seconds: float
    value: float


def negotiate(problem: rot_net.Problem, method: type[Consensus], tol: float, most_rounds: int) -> Run | None:
    """None if no audit certifies it within so many rounds."""
    started = process_time()
    # After a run that ends unsolved the observer would play it all again, in search of a liar.
    no_replay = patch.object(Observer, "_ask_for_records", return_value=False)
    with patch.object(consensus_driver, "Consensus", method), no_replay:
        result = rot_net.negotiate(problem, runtime="virtual", tol=tol, max_rounds=most_rounds)
    if result.status != "solved":
        return None
    assert result.value is not None
    return Run(result.rounds, process_time() - started, result.value)


def _rho(exponent: int) -> float:
    return float(2 ** (exponent / 2))


def best_fixed_step(problem: rot_net.Problem, distances: Sequence[int]) -> tuple[float, Run]:
    """The best ρ, and its run. A run is stopped once it cannot be the best."""
    best_exponent = FIRST_EXPONENT
    best = negotiate(problem, textbook_admm(_rho(best_exponent)), TOLERANCE, MOST_ROUNDS)
    assert best is not None, "the textbook method did not converge with the first step"
    tried = {best_exponent}
    while True:
        neighbours = [best_exponent + sign * distance for distance in distances for sign in (1, -1)]
        exponent = next((one for one in neighbours if one not in tried), None)
        if exponent is None:
            return _rho(best_exponent), best
        tried.add(exponent)
        run = negotiate(problem, textbook_admm(_rho(exponent)), TOLERANCE, best.rounds)
        if run and run.rounds < best.rounds:
            best_exponent = exponent
            best = run


@dataclass
class StepTimes:
    """CPU seconds, summed over all parties."""

    steps: int = 0
    stepping: float = 0.0  # with the restarts, which build the program afresh
    solving: float = 0.0  # the part of that in Clarabel's `solve`


@contextmanager
def timed_method() -> Iterator[tuple[type[Consensus], StepTimes]]:
    """Ours, with a clock on it. Clarabel's `solve_time` is not used, since it counts the setup in every solve."""
    times = StepTimes()
    new_solver = ConicProgram.clarabel

    class TimedSolver:
        seconds = 0.0  # in all of them, the audits' included

        def __init__(self, solver: Any) -> None:
            self._solver = solver
            self.update = solver.update

        def solve(self) -> Any:
            started = process_time()
            found = self._solver.solve()
            TimedSolver.seconds += process_time() - started
            return found

    class TimedConsensus(Consensus):
        def restart(self, data: PartyData, units: Units, subsidy: Floats, audited: Point | None) -> None:
            started = process_time()
            super().restart(data, units, subsidy, audited)
            times.stepping += process_time() - started

        def step(self) -> None:
            solving_before = TimedSolver.seconds
            started = process_time()
            super().step()
            times.stepping += process_time() - started
            times.solving += TimedSolver.seconds - solving_before
            times.steps += 1

    def timed_solver(program: ConicProgram, tol: float, **options: object) -> TimedSolver:
        return TimedSolver(new_solver(program, tol, **options))

    with patch.object(ConicProgram, "clarabel", timed_solver):
        yield TimedConsensus, times


def _load(count: int) -> tuple[rot_net.Problem, float]:
    """With the problem comes the time to read and compile one home."""
    with TemporaryDirectory() as folder:
        agreement = write_community(Path(folder), count)
        started = process_time()
        problem = rot_net.load(agreement)
        return problem, (process_time() - started) / count


def _rows(sizes: Sequence[int]) -> Iterator[list[object]]:
    _load(2)  # CVXPY's import is no part of compiling.
    for count in sizes:
        problem, compiling = _load(count)
        with timed_method() as (ours, times):
            coarse = negotiate(problem, ours, TOLERANCE, MOST_ROUNDS)
            fine = negotiate(problem, ours, 1e-6, MOST_ROUNDS)
        assert coarse and fine, f"{count} homes were not solved"
        rho, textbook = best_fixed_step(problem, SEARCHES[count])
        assert abs(textbook.value - fine.value) <= 2 * TOLERANCE * abs(fine.value)
        yield [
            count,
            f"{textbook.rounds}, {textbook.seconds:.1f} s",
            f"{rho:.2g}",
            f"{coarse.rounds}, {coarse.seconds:.1f} s",
            f"{coarse.rounds / textbook.rounds:.2f}",
            f"{fine.rounds}, {fine.seconds:.1f} s",
            f"{1e3 * times.stepping / times.steps:.1f} ms",
            f"{times.stepping / times.solving:.2f}×",
            f"{1e3 * compiling:.0f} ms",
        ]


def homes(quick: bool) -> None:
    headers = ["homes", "textbook to 10⁻⁴", "its best ρ", "ours to 10⁻⁴", "ratio of rounds", "ours to 10⁻⁶"]
    headers += ["a step", "against Clarabel alone", "compiling a home"]
    print_table(headers, _rows([min(SEARCHES)] if quick else list(SEARCHES)))
