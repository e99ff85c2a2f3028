"""A feature that a method or solver has not declared is refused by name."""

import pytest

import rot_net
from rot_net.methods.interface import Method
from rot_net.methods.paper import PaperSource, PaperTarget
from rot_net.model.features import Feature, features_held, features_of
from rot_net.model.split import partition
from tests.helpers import ROOT, game_of

CASES = ROOT / "tests/cases"


def method(**declared):
    return type("Mine", (Method,), {"source": PaperSource, "target": PaperTarget, **declared})


@pytest.mark.parametrize(
    ("case", "feature"),
    [("paper", "attack"), ("minimums", "minimums"), ("shape-log", "utility_curves"), ("shape-capacity", "capacities")],
)
def test_method_is_refused_the_one_feature_that_it_leaves_out(case, feature):
    mine = method(supports=set(Feature) - {feature})
    with pytest.raises(rot_net.InputError, match=rf"the method Mine cannot .*: it does not support {feature}\."):
        rot_net.solve(CASES / f"{case}.toml", method=mine)
    with pytest.raises(rot_net.InputError, match=f"does not support {feature}"):
        rot_net.negotiate(CASES / f"{case}.toml", method=mine, runtime="virtual")
    game = game_of(CASES / f"{case}.toml")
    assert frozenset().union(*map(features_held, partition(game, 4))) == features_of(game)


@pytest.mark.parametrize("case", ["paper", "minimums", "shape-log", "shape-capacity", "shape-threshold"])
def test_method_that_declares_nothing_is_given_all_that_it_was_written_for(case):
    assert rot_net.solve(CASES / f"{case}.toml", method=method(), max_rounds=8).rounds == 8


@pytest.mark.parametrize(("supports", "said"), [({"atack"}, 'Did you mean "attack"'), ("attack", "a set of names")])
def test_wrong_declaration_is_an_error(supports, said):
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.solve("paper", method=method(supports=supports))


@pytest.mark.parametrize(
    ("declaration", "options", "who"),
    [
        ("solvers.conic.SUPPORTS", {"method": "conic"}, "the conic method"),
        ("solvers.rounding.SUPPORTS", {"whole": True}, "--whole"),
        ("audit.verify.Verifier.supports", {"method": "splitting"}, "verify"),
    ],
)
def test_solver_is_refused_what_it_has_not_declared(monkeypatch, declaration, options, who):
    monkeypatch.setattr(f"rot_net.{declaration}", frozenset({Feature.MINIMUMS}))
    with pytest.raises(rot_net.InputError, match=f"{who} cannot play against an attacker"):
        rot_net.solve("paper", **options)


def test_result_says_which_feature_kept_it_from_having_shadow_prices(monkeypatch):
    monkeypatch.setattr("rot_net.audit.shadow_prices.SUPPORTS", frozenset())
    result = rot_net.solve("paper")
    assert (result.status, result.shadow_prices) == ("solved", None)
    assert result.notes == ["There are no shadow prices, since they do not support attack."]
