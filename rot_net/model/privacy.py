"""Differential privacy: each party adds Laplace noise of scale ρ/ε to its utilities, once.

All that it sends then follows from the noisy ones, so no number of rounds, repeats or restarts reveals more.
"""

from dataclasses import replace
from fractions import Fraction
from math import ceil, floor, log2
from random import Random, SystemRandom

import numpy as np

from rot_net.jit import Floats
from rot_net.model.errors import InputError
from rot_net.model.game import LARGEST_NUMBER, Game, Side
from rot_net.model.node_data import PartyData

SLIGHT_FROM = 1e4  # ε
DUST = 20  # times the scale of the noise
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


def without_privacy(game: Game) -> Game:
    """For whoever holds the true utilities, and sends none."""
    if not game.private:
        return game
    sources, targets = (replace(side, privacy=None, sensitivity=None) for side in (game.sources, game.targets))
    return replace(game, sources=sources, targets=targets)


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


def usable(data: PartyData, noisy: Floats) -> Floats:
    """Noisy utilities that a negotiation can work with. They follow from the noisy ones alone, so this spends no ε.

    Under a huge ε, a utility of 0 becomes dust, which would set the scale of the steps and of the party's own check.
    """
    nodes = data.column("node")
    is_slight = data.privacy >= SLIGHT_FROM
    dust = np.divide(DUST * data.sensitivity, data.privacy, out=np.zeros(len(data.nodes)), where=is_slight)
    # A curved utility that is negative would not be concave.
    is_curved = [side.shape != 0 if side.shaped else np.zeros(len(side.edges), np.bool_) for side in data.sides]
    least = np.where(np.concatenate(is_curved), 0.0, -LARGEST_NUMBER)
    return np.where(np.abs(noisy) < dust[nodes], 0.0, np.clip(noisy, least, LARGEST_NUMBER))


def draw_noise(data: PartyData, seed: int | None, spent: float) -> Floats:
    """The noisy utilities. What has been spent tells a seed's later draws from its first."""
    later = f"/{spent}" if spent else ""
    random = SystemRandom() if seed is None else Random(f"{seed}/{data.name}{later}")
    noisy = data.utility.copy()
    nodes = data.column("node")
    is_free = data.column("free")
    degrees = np.bincount(nodes, minlength=len(data.nodes)).tolist()
    grids = {}
    for node in np.flatnonzero(data.privacy).tolist():
        # Rounding to the grid can move each utility by a step more, so that counts as sensitivity too.
        grid = 2.0 ** (floor(log2(data.sensitivity[node])) - GRID_BITS)
        steps = ceil((Fraction(data.sensitivity[node] / grid) + degrees[node]) / Fraction(data.privacy[node]))
        grids[node] = grid, steps
    for edge, node in enumerate(nodes.tolist()):
        if node in grids and not (len(is_free) and is_free[edge]):
            grid, scale = grids[node]
            noisy[edge] = grid * (round(noisy[edge] / grid) + discrete_laplace(scale, random))
    return noisy
