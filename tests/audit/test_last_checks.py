"""Each check between an answer and the word `solved`, given an answer that only that check refuses."""

from dataclasses import replace

import numpy as np
import pytest

import rot_net
from rot_net.audit.tally import Action, Verdict
from rot_net.audit.verify import breaches, verify
from rot_net.observer.ending import _inconsistency
from rot_net.protocol.negotiation.audit_log import Entry
from rot_net.solvers import exact
from tests.helpers import game_of

PAPER = game_of("paper")
ONE_EDGE = replace(game_of(rot_net.Problem([[1]], supply=9, demand=2)), capacity=np.array([1.5]))


@pytest.mark.parametrize(
    ("amount", "said"),
    [(-1.0, "negative"), (np.nan, "negative"), (1.0, "below its min"), (3.0, "above its max"), (2.0, "its capacity")],
)
def test_each_kind_of_bound_is_checked(amount, said):
    assert said in " ".join(breaches(ONE_EDGE, np.array([amount]), 1e-9, 1e-9))


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        (lambda result: {"value": None}, "gives no value"),
        (lambda result: {"shifts": -result.shifts}, "is not allowed"),
        (lambda result: {"amounts": result.amounts * 1.01}, "above its max"),
    ],
)
def test_verify_refutes_a_claim_that_is_missing_or_not_allowed(changes, said):
    result = rot_net.solve("paper")
    assert said in " ".join(verify(PAPER, replace(result, **changes(result))).failures)


def test_verify_refutes_a_shipment_where_there_is_no_edge():
    result = rot_net.solve(rot_net.Problem([[1], [2]], supply=9, demand=2))
    found = rot_net.verify(rot_net.Problem([[np.inf], [2]], supply=9, demand=2), result)
    assert "where there is no edge" in " ".join(found.failures)


def test_central_solvers_answer_is_not_solved_unless_it_passes_the_audit(monkeypatch):
    def dearest(game, note):
        for name, answer in answers(game, note):
            yield name, answer._replace(plan=answer.plan[::-1].copy())

    answers = exact.answers
    monkeypatch.setattr(exact, "answers", dearest)
    result = rot_net.solve(rot_net.Problem([[1], [2]], supply=9, demand=2))
    assert (result.status, result.value) == ("solved", pytest.approx(2))
    assert result.options["method"] != "simplex"


def test_central_solvers_answer_is_not_solved_if_it_breaks_a_bound(monkeypatch):
    monkeypatch.setattr("rot_net.solvers.solve.breaches", lambda *arguments: ["a bound is broken"])
    assert rot_net.solve("cannery", method="conic").status == "not_converged"


def test_whole_plan_that_breaks_a_bound_is_not_returned(monkeypatch):
    monkeypatch.setattr("rot_net.solvers.rounding.whole_plan", lambda game, answer: np.ceil(answer.plan) + 1)
    result = rot_net.solve("paper", whole=True)
    assert (result.status, result.reason) == ("not_converged", "No whole plan was found near this one.")


def test_whole_plan_that_loses_value_is_not_called_solved():
    assert rot_net.solve("paper", whole=True).status == "rounded"


VERDICT = Verdict(Action.SOLVED, eta=1.0, next_rounds=8, value=5.0, bound=5.0, scale=5.0)


def entry(end, amount=1.0, verdict=VERDICT, value=2.5, bound=2.5):
    return Entry((0, 1, 0), {end: (np.array([0]), np.array([amount]))}, verdict, value, bound, [])


@pytest.mark.parametrize(
    ("target", "said"),
    [
        (None, "did not all accept"),
        (entry("amount", verdict=VERDICT._replace(rounds=9)), "not all given the same verdict"),
        (entry("amount", value=2.6), "value is not the sum"),
        (entry("amount", bound=2.6), "bound is not the sum"),
        (entry("amount", amount=1.1), "different amounts"),
    ],
)
def test_observer_with_no_data_checks_that_the_services_agree(target, said):
    def doubt(target):
        held = {"s": entry("shipped")} | ({"t": target} if target else {})
        return _inconsistency([(VERDICT, held)], services=2, edges=1)

    assert doubt(entry("amount")) is None
    assert said in doubt(target)
