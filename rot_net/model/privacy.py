"""Differential privacy: each party adds Laplace noise of scale ρ/ε to its utilities, once.

All that it sends then follows from the noisy ones, so no number of rounds, repeats or restarts reveals more.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace
from fractions import Fraction
from math import ceil, floor, log2
from pathlib import Path
from random import Random, SystemRandom

import numpy as np

from rot_net.jit import Floats
from rot_net.model.errors import InputError
from rot_net.model.game import LARGEST_NUMBER, Game, Side
from rot_net.model.node_data import NodeData
from rot_net.service.kept_noise import KeptNoise, is_same_table

GRID_BITS = 40  # Noisy utilities lie on a grid this many bits finer than the sensitivity.


def check_privacy(privacy: float | None, sensitivity: float | None, place: str = "--") -> None:
    for name, value in (("privacy", privacy), ("sensitivity", sensitivity)):
        if value is not None and not (isinstance(value, int | float) and 1e-12 <= value <= 1e18):
            raise InputError(f"{place}{name} must be a positive number, from 1e-12 to 1e18, and not {value}.")
    if privacy is not None and sensitivity is None:
        raise InputError(f"{place}privacy needs {place}sensitivity: the largest change in a party's utilities to hide.")
    if privacy is None and sensitivity is not None:
        raise InputError(f"{place}sensitivity has no effect without {place}privacy.")


def with_privacy(game: Game, privacy: float | None, sensitivity: float | None) -> Game:
    """Give every party these, unless it has its own."""
    check_privacy(privacy, sensitivity)
    if privacy is None or sensitivity is None:
        return game

    def noisy(side: Side) -> Side:
        own = np.zeros(len(side.names)) if side.privacy is None else side.privacy
        rho = np.where(own > 0, 0.0 if side.sensitivity is None else side.sensitivity, sensitivity)
        return replace(side, privacy=np.where(own > 0, own, privacy), sensitivity=rho)

    return replace(game, sources=noisy(game.sources), targets=noisy(game.targets))


def _bernoulli_exp(numerator: int, denominator: int, random: Random) -> bool:
    """True with the chance exp(−numerator/denominator), for a fraction of at most 1."""
    count = 1
    while random.randrange(denominator * count) < numerator:
        count += 1
    return count % 2 == 1


def discrete_laplace(scale: int, random: Random) -> int:
    """An integer k, with a chance in proportion to exp(−|k|/scale), exactly.

    Algorithm 2 of Canonne, Kamath and Steinke, "The Discrete Gaussian for Differential Privacy" (2020), on which
    OpenDP's sampler rests too. It uses integers only: floating-point Laplace leaks through its low bits.
    """
    while True:
        rest = random.randrange(scale)
        whole = 0
        if not _bernoulli_exp(rest, scale, random):
            continue
        while _bernoulli_exp(1, 1, random):
            whole += 1
        size = rest + scale * whole
        negative = random.randrange(2)
        if size or not negative:
            return -size if negative else size


def _draw(data: NodeData, seed: int | None, spent: float) -> Floats:
    """What has been spent tells a seed's later draws from its first."""
    later = f"/{spent}" if spent else ""
    random = SystemRandom() if seed is None else Random(f"{seed}/{data.name}{later}")
    noisy = data.utility.copy()
    degrees = np.bincount(data.node, minlength=len(data.nodes)).tolist()
    grids = {}
    for node in np.flatnonzero(data.privacy).tolist():
        # Rounding to the grid can move each utility by a step more, so that counts as sensitivity too.
        grid = 2.0 ** (floor(log2(data.sensitivity[node])) - GRID_BITS)
        grids[node] = (
            grid,
            ceil((Fraction(data.sensitivity[node] / grid) + degrees[node]) / Fraction(data.privacy[node])),
        )
    for edge, node in enumerate(data.node.tolist()):
        if node in grids:
            grid, scale = grids[node]
            noisy[edge] = grid * (round(noisy[edge] / grid) + discrete_laplace(scale, random))
    return noisy


def with_noise(data: NodeData, folder: Path, seed: int | None, version: int = 1) -> NodeData:
    """The data to negotiate on. The draw is kept in `folder`, since a second would spend ε again.

    Whether there is noise follows from `privacy` alone, and never from the utilities.
    """
    if not data.privacy.any():
        return data
    kept = KeptNoise(folder, data, seed, version)
    kept.adopt_format_1()
    noisy = kept.find()
    if noisy is None:
        noisy = _draw(data, seed, kept.spent())
        kept.add(noisy)
    noisy = np.clip(noisy, -LARGEST_NUMBER, LARGEST_NUMBER)
    # A curved utility that is negative would not be concave.
    return replace(data, utility=np.where(data.shape != 0, np.maximum(noisy, 0.0), noisy) if data.shaped else noisy)


def most_spent(tables: Iterable[NodeData]) -> float:
    """The largest total ε of any node, when services negotiate on each of these in turn. Each change spends it."""
    in_force: dict[str, NodeData] = {}
    spent = defaultdict[tuple[str, str], float](float)
    for data in tables:
        if not data.privacy.any() or (data.name in in_force and is_same_table(in_force[data.name], data)):
            continue
        in_force[data.name] = data
        for node, epsilon in zip(data.nodes, data.privacy.tolist(), strict=True):
            spent[data.role, node] += epsilon
    return max(spent.values(), default=0.0)


def check_limit(data: NodeData, folder: Path, limit: float) -> None:
    """Refuse numbers that need a new draw, if that would take the party's total ε past its limit."""
    kept = KeptNoise(folder, data, None)
    epsilon = float(data.privacy.max())
    if kept.find() is None and kept.spent() + epsilon > limit * (1 + 1e-9):
        raise InputError(
            f"these numbers would spend another ε of {epsilon:g}. {kept.spent():g} has been spent, and the limit is "
            f"{limit:g}. Go back to the numbers that were last in force, or start with a higher --privacy-limit. "
            f"The count is in {folder}."
        )
