"""Readies a compiled model for the solver: scales it, and finds out whether it has a solution by itself."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.linalg import lsqr

from rot_net.jit import Floats, Ints
from rot_net.model.cones import CEILING, ConicForm, ConicProgram, RepeatedSolver, Term, may_be_feasible
from rot_net.model.convex import ConvexModel, ModelScales

NOISE = 1e-9  # A number below this share of the largest beside it says nothing of a model's scale.
LARGEST_SPREAD = 1e6


def _joined(arrays: list[Floats]) -> Floats:
    return np.concatenate([np.empty(0), *arrays])


def _cone_of_each_row(model: ConvexModel) -> list[Ints]:
    """For each constraint. The rows of one cone can only be scaled together."""
    numbers = []
    first = 0
    for one in model.constraints:
        lengths = one.cone_lengths
        numbers.append(first + np.repeat(np.arange(len(lengths)), lengths))
        first += len(lengths)
    return numbers


def _column_factors(model: ConvexModel, cones: Ints, columns: Ints, magnitudes: Floats) -> Floats:
    """Powers of two that bring the coefficients near 1, by least squares on their logarithms (Curtis and Reid).

    The amounts keep their unit, so every variable comes to be counted in about that.
    """
    width = len(model.cost)
    entries = np.arange(len(columns))
    is_own = columns >= len(model.edges)
    places = np.concatenate([entries[is_own], entries]), np.concatenate([columns[is_own], width + cones])
    system = coo_array((np.ones(len(places[0])), places), shape=(len(entries), width + cones.max() + 1))
    exponents = lsqr(system.tocsr(), -np.log2(magnitudes), damp=1e-3, atol=1e-6, btol=1e-6, iter_lim=500)[0]
    factors: Floats = 2.0 ** np.rint(exponents[:width])
    return factors


def equilibrated(model: ConvexModel) -> ConvexModel:
    """The same model, whatever units its own variables and its constraints were written in."""
    cone_of_row = _cone_of_each_row(model)
    terms = [one.terms[0] for one in model.constraints]
    magnitudes = _joined([np.abs(term.coefficient) for term in terms])
    if not len(magnitudes):
        return model
    cones = np.concatenate([own[term.rows] for own, term in zip(cone_of_row, terms, strict=True)])
    columns = np.concatenate([term.columns for term in terms])
    largest = np.zeros(cone_of_row[-1][-1] + 1)
    np.maximum.at(largest, cones, magnitudes)
    counts = magnitudes > NOISE**1.5 * largest[cones]
    by_column = _column_factors(model, cones[counts], columns[counts], magnitudes[counts])
    largest[:] = 0.0
    np.maximum.at(largest, cones, magnitudes * by_column[columns])
    by_cone = 2.0 ** -np.rint(np.log2(np.where(largest > 0, largest, 1.0)))

    def scaled(term: Term, by_row: Floats) -> Term:
        return term._replace(coefficient=term.coefficient * by_row[term.rows] * by_column[term.columns])

    return replace(
        model,
        cost=model.cost * by_column,
        quadratic=scaled(model.quadratic, by_column),
        constraints=[
            replace(one, terms=[scaled(one.terms[0], by_cone[own])], constant=one.constant * by_cone[own])
            for one, own in zip(model.constraints, cone_of_row, strict=True)
        ],
        reported=scaled(model.reported, np.ones(len(model.reported_constant))),
    )


def _quantile(values: Floats, share: float) -> float:
    """Of the magnitudes that are not 0. It is 0 if there are none."""
    magnitudes = np.abs(values[values != 0])
    if len(magnitudes):
        magnitudes = magnitudes[magnitudes > NOISE**1.5 * np.quantile(magnitudes, 0.75, method="lower")]
    return float(np.quantile(magnitudes, share, method="lower")) if len(magnitudes) else 0.0


def _alone(model: ConvexModel, most: Floats, scales: ModelScales) -> ConicForm:
    form = ConicForm(len(model.edges), scales.amount, scales.utility)
    amounts = np.arange(len(model.edges))
    form.require_between(amounts, np.zeros(len(amounts)), most)
    model.add_to(form, amounts)
    return form


def _with_amount(model: ConvexModel, amount: float) -> ModelScales:
    curvature = _quantile(np.asarray(model.quadratic.coefficient), 0.5)
    slope = _quantile(model.cost, 0.25)  # The larger ones may be penalties.
    amount = amount or (slope / curvature if slope and curvature else 1.0)
    return ModelScales(amount, slope or curvature * min(amount, 1.0) or 1.0)


def scales_of(model: ConvexModel, most: Floats) -> ModelScales | None:
    """From the smallest point that meets its constraints. None if the solver proves that none does.

    `most` has a public limit for each edge. A limit may stand for none, so it counts only where nothing is forced.
    """
    limits = _joined([one.constant for one in model.constraints])
    needs = _joined([np.minimum(one.constant, 0) if one.cone != "zero" else one.constant for one in model.constraints])
    scales = _with_amount(model, _quantile(needs, 1.0) or _quantile(limits, 0.25))
    coefficients = _joined([np.asarray(one.terms[0].coefficient) for one in model.constraints])
    spread = _quantile(coefficients, 1.0) / _quantile(coefficients, 0.0) if len(coefficients) else 1.0
    form = _alone(model, most, scales._replace(utility=scales.amount))
    if not may_be_feasible(form, CEILING):
        return None
    form.add_squares(np.arange(len(form.cost)), np.ones(len(form.cost)))
    found = RepeatedSolver(ConicProgram(form), CEILING).solve(form.cost)
    sizes = np.abs(found.x) * scales.amount if found and found.feasible and needs.any() else np.zeros(1)
    forced = float(sizes.max())
    scales = _with_amount(model, _quantile(sizes[sizes > 1e-3 * forced], 0.75) or scales.amount)
    return scales._replace(forced=forced, spread=min(spread, LARGEST_SPREAD))


def is_unbounded(model: ConvexModel, most: Floats) -> bool:
    """Whether it gains along a ray. A generous limit can look like none, so the ray must hold with all limits at 0."""
    for factor in (0.0, 1.0):
        program = ConicProgram(_alone(model, most, model.scales))
        program.b = factor * program.b
        if not str(program.clarabel(1e-9).solve().status).endswith("DualInfeasible"):
            return False
    return True
