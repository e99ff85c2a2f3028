"""A limit that stands for no limit changes neither the answer, nor what `solved` means, nor much the rounds."""

import json
import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import rot_net
from rot_net import Problem
from rot_net.audit import exchange
from rot_net.audit.bracket import Answer, Bracket
from rot_net.audit.terms import best_gain
from rot_net.model import flow_bound
from rot_net.model.active import ActiveEdges
from rot_net.model.game import NODE_COLUMNS
from rot_net.model.generate import network_game, with_generous_limits
from rot_net.model.hubs import halved
from rot_net.model.split import split
from tests.helpers import ROOT, cli, game_of, near, problem_of, simulate
from tests.parties import Parties
from tests.reference import reference_value

GENEROUS = ROOT / "tests/networks/generous"
EXPECTED = json.loads((GENEROUS / "expected.json").read_text())
SEEDS = [*range(6), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(6, 40))]
METHODS = ["auto", "splitting", "conic"]


@pytest.mark.parametrize("method", [*METHODS, "run"])
@pytest.mark.parametrize("case", EXPECTED)
def test_case_has_its_value_in_few_rounds(case, method):
    result = simulate(GENEROUS / case) if method == "run" else rot_net.solve(GENEROUS / case, method=method)
    assert (result.status, result.value, result.bound) == ("solved", *[near(EXPECTED[case]["value"])] * 2)
    assert result.rounds <= 600
    assert rot_net.verify(GENEROUS / case, result).failures == []


def test_result_that_an_earlier_release_certified_wrongly_is_refuted():
    failures = rot_net.verify(GENEROUS / "market-1e12.toml", GENEROUS / "wrong-result.json").failures
    assert "h0 takes in 1.720929019 and ships 2.799774362, so it makes 1.07885 from nothing" in failures
    assert "called solved, but its gap is" in failures[-1]


CYCLE = [("s", "a", 5), ("a", "b", 0), ("b", "a", 0), ("b", "t", 1), ("s", "t", 20)]
WASTEFUL = {
    "goods from nothing": (CYCLE, {"ab": 1e11, "ba": 1e11, "bt": 10}, "makes 10 from nothing"),
    "free cycle": (CYCLE, {"ab": 1e11, "ba": 1e11, "st": 10}, "its gap is"),
    "cycle that breaks even": (
        [("s", "a", 5), ("a", "b", 3), ("b", "a", -3), ("b", "t", 1), ("s", "t", 20)],
        {"ab": 1e11, "ba": 1e11, "st": 10},
        "its gap is",
    ),
    "free edge to a dump": ([*CYCLE, ("s", "d", 0)], {"sd": 9e11, "st": 10}, "its gap is"),
}


@pytest.mark.parametrize("case", WASTEFUL)
def test_flow_that_only_a_generous_limit_allows_loosens_no_tolerance(case):
    edges, plan, said = WASTEFUL[case]
    targets = [{"name": "t", "demand": 10}, {"name": "d", "max": 1e12}]
    problem = Problem.from_rows(edges, [("s", 1e12)], targets, hubs=[("a", 1e12), ("b", 1e12)])
    amounts = np.array([plan.get(source + target, 0.0) for source, target, _ in edges])
    cost = float(amounts @ [edge[2] for edge in edges])
    forged = replace(rot_net.solve(problem), amounts=amounts, value=cost, under_attack=cost, without_attack=cost)
    assert said in " ".join(rot_net.verify(problem, forged).failures)


@pytest.mark.moderate
def test_summary_lists_a_small_shipment_beside_a_huge_one(tmp_path):
    (tmp_path / "t.csv").write_text("from,to,cost,demand\nmill,city,1,1e9\nmill,hamlet,1,10\n")
    assert re.search(r"mill\W+hamlet\W+10", cli("solve", tmp_path / "t.csv").stdout)


@pytest.mark.moderate
def test_summary_gives_the_gap_in_the_users_units():
    result = rot_net.solve(GENEROUS / "spot-1e9.toml", method="splitting")
    printed = " ".join(cli("solve", GENEROUS / "spot-1e9.toml", "--method", "splitting").stdout.split())
    assert f"a duality gap of {abs(result.bound - result.value):.2g} in your units" in printed


@cache
def solved(seed):
    game = network_game(seed, shaped=seed % 5 == 0)
    best = rot_net.solve(problem_of(game), tol=1e-8)
    assert best.status == "solved"
    return game, best


@pytest.mark.moderate
@pytest.mark.parametrize("seed", SEEDS)
def test_raising_limits_that_do_not_bind_changes_no_value(seed):
    game, best = solved(seed)
    for limit, method in zip([1e9, 1e15, 1e12], np.roll(METHODS, seed).tolist(), strict=True):
        result = rot_net.solve(problem_of(with_generous_limits(game, best.amounts, limit)), method=method)
        assert (result.status, result.value) == ("solved", near(best.value))


@pytest.mark.slow
@pytest.mark.parametrize("sized_by_bounds", [False, True])
def test_raising_them_at_most_doubles_the_median_rounds(sized_by_bounds):
    """Separate parties, and those with privacy, have only the bounds to size the edges by."""
    rounds = []
    for game, best in map(solved, range(120 if sized_by_bounds else 40)):
        games = [game, with_generous_limits(game, best.amounts, 1e15)]
        if sized_by_bounds:
            games = [] if game.hubs else [one.for_any_utilities() for one in games]
        for one in games:
            result = rot_net.solve(problem_of(one), method="splitting")
            assert (result.status, result.value) == ("solved", near(best.value))
            rounds.append(result.rounds)
    assert np.median(rounds[1::2]) <= 2 * np.median(rounds[::2])
    assert max(rounds) <= 600


def with_idle_source(game, limit):
    """It comes first, and reaches every target and hub at a cost that nothing repays."""
    count = len(game.targets.names)

    def longer(column, value):
        return None if column is None else np.append(column, np.full(count, value)).astype(column.dtype)

    def more_edges(side, node, utility):
        columns = {"shape": longer(side.shape, 0), "threshold": longer(side.threshold, 0)}
        return replace(side, node=node.astype(np.int32), utility=longer(side.utility, utility), **columns)

    sources = more_edges(game.sources, longer(game.sources.node + 1, 0), 0 if game.minimize else -1e4)
    targets = more_edges(game.targets, np.append(game.targets.node, range(count)), -1e4 if game.minimize else 0)
    columns = {key: np.append(0.0, column) for key in NODE_COLUMNS if (column := getattr(sources, key)) is not None}
    columns["high"][0] = limit
    sources = replace(sources, names=["idle", *sources.names], **columns)
    edges = {"capacity": longer(game.capacity, np.inf), "floor": longer(game.floor, 0)}
    return replace(game, sources=sources, targets=targets, **edges)


@pytest.mark.moderate
@pytest.mark.parametrize("seed", SEEDS)
def test_an_idle_node_changes_no_value(seed):
    game, best = solved(seed)
    generous = with_generous_limits(game, best.amounts, 1e12)
    result = rot_net.solve(problem_of(with_idle_source(generous, 1e15)), method=METHODS[seed % 3])
    assert (result.status, result.value) == ("solved", near(best.value))


def in_other_units(game, goods, money):
    """A log has a unit of goods of its own, so the game must have none."""
    worth = money / goods

    def scaled(column, factor):
        return None if column is None else column * factor

    def converted(side):
        factors = {"low": goods, "high": goods, "utility": worth, "unit_value": worth, "curvature": worth / goods}
        return replace(side, **{key: scaled(getattr(side, key), factor) for key, factor in factors.items()})

    return replace(
        game,
        sources=converted(game.sources),
        targets=converted(game.targets),
        budget=game.budget * worth**2,
        attack_cost=game.attack_cost * goods,
        capacity=scaled(game.capacity, goods),
        floor=scaled(game.floor, goods),
        hubs=game.hubs and game.hubs._make(column * goods for column in game.hubs),
    )


@pytest.mark.moderate
@pytest.mark.parametrize("seed", SEEDS)
def test_the_units_of_goods_and_money_change_no_answer(seed):
    game = network_game(seed)
    sides = {
        role: side.with_curves(side.curves_or_flat()._replace(fairness=np.zeros(len(side.names))))
        for role, side in (("sources", game.sources), ("targets", game.targets))
    }
    game = replace(game, **sides)
    best = rot_net.solve(problem_of(game), tol=1e-8)
    generous = with_generous_limits(game, best.amounts, 1e9)
    for (goods, money), method in zip([(1e-6, 1), (1e6, 1e-6), (1e3, 1e9)], np.roll(METHODS, seed), strict=True):
        result = rot_net.solve(problem_of(in_other_units(generous, goods, money)), method=str(method))
        assert (result.status, result.value / money) == ("solved", near(best.value))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(60))
def test_bound_on_the_flow_cuts_off_no_best_plan_whether_or_not_the_limits_bind(seed, monkeypatch):
    """The oracle reads the user's own limits. With its threshold lowered, the bound is sought for every problem."""
    monkeypatch.setattr(flow_bound, "GENEROUS", 0.01)
    game = network_game(seed)
    game = with_generous_limits(game, np.zeros(game.edge_count), 500.0, chance=0.7, seed=seed)
    result = rot_net.solve(problem_of(game))
    assert (result.status, result.value) == ("solved", pytest.approx(reference_value(game), rel=1e-4, abs=1e-4))


def spot_market(limit, price, budget=0.0, cost=20.0):
    edges = [
        {"source": "plant", "target": "depot", "source_utility": -1},
        {"source": "spot", "target": "depot", "source_utility": -cost},
        {"source": "depot", "target": "town", "target_utility": 30},
        {"source": "depot", "target": "export", "target_utility": price},
        {"source": "depot", "target": "moon", "target_utility": -1e12},
    ]
    targets = [{"name": "town", "max": 7}, {"name": "export", "max": limit, "attack_budget": budget}]
    sources = [{"name": "plant", "max": 7}, {"name": "spot", "max": limit}]
    return Problem.from_rows(edges, sources, [*targets, {"name": "moon", "max": limit}], hubs=[{"name": "depot"}])


def test_generous_limit_that_binds_by_a_hair_is_not_taken_for_idle():
    assert halved(game_of(spot_market(1e12, 20 + 1e-9))).targets.high[-1] >= 1e12
    assert halved(game_of(spot_market(1e12, 20))).targets.high[-1] < 100


@pytest.mark.parametrize("method", METHODS)
def test_route_that_only_the_attack_keeps_from_gaining_is_idle(method):
    result = rot_net.solve(spot_market(1e15, 22, budget=9), method=method)
    assert (result.status, result.value) == ("solved", near(7 * 29))


def test_market_needs_no_max_on_its_hubs(tmp_path):
    text = (GENEROUS / "market-1e12.toml").read_text().replace(", max = 1000000000000", "")
    (tmp_path / "market.toml").write_text(text)
    assert rot_net.solve(tmp_path / "market.toml").value == near(-2.5)


def test_small_shortage_beside_a_generous_limit_that_binds_is_infeasible():
    edges = [("mill", "a", 1), ("a", "b", -2), ("b", "a", 1), ("b", "shop", 1)]
    rows = [dict(zip(("source", "target", "cost"), edge, strict=True)) for edge in edges]
    hubs = [{"name": name, "max": 1e12} for name in "ab"]
    problem = Problem.from_rows(rows, [("mill", 4)], [("shop", 5)], hubs=hubs)
    result = rot_net.solve(problem)
    assert result.status == "infeasible"
    assert rot_net.verify(problem, result).failures == []


def test_hub_has_room_for_mins_that_whole_units_round_up():
    shops = [{"name": f"shop{number}", "min": 0.1, "max": 1e9} for number in range(10)]
    rows = [{"source": "depot", "target": shop["name"], "cost": 2} for shop in shops]
    rows.append({"source": "mill", "target": "depot", "cost": 1})
    result = rot_net.solve(Problem.from_rows(rows, [("mill", 1e9)], shops, hubs=[{"name": "depot"}]), whole=True)
    assert (result.status, result.value) == ("rounded", near(30))


def test_verifiers_tolerances_do_not_follow_a_limit_even_where_the_sizes_do():
    """Sized by its bounds alone, and with a plan that takes 10 into the depot and 8 out."""
    verdicts = []
    for limit in (1e3, 1e15):
        game = replace(halved(game_of(spot_market(limit, 21))), sized_by_bounds=True)
        plan = np.array([7.0, 3, 7, 1, 0, 0])
        verdicts.append(Bracket(game).judge(Answer(plan, 0 * plan, 0 * plan)))
    assert [(verdict.scale, verdict.violation) for verdict in verdicts] == [(near(164), near(0.2))] * 2


@pytest.mark.parametrize(("price", "objects"), [(3.0, False), (2.0, True)])
def test_party_with_a_generous_limit_objects_to_selling_at_a_loss(price, objects):
    edges = [{"source": "mill", "target": "shop", "source_utility": -3, "target_utility": 1}]
    game = game_of(Problem.from_rows(edges, [("mill", 1e15)], [{"name": "shop", "min": 5, "max": 1e15}]))
    mill = split(game.for_any_utilities())[0]
    prices = np.array([price])
    settled = exchange.Settlement(np.array([5.0]), prices, None)
    statement = exchange.source_statement(mill, ActiveEdges(mill), settled, best_gain(mill, prices, None), 1e-6)
    assert bool(statement.terms[0].objection) == objects


DUMP = """
sources = [{ name = "mill", min = 9, max = 1e15 }]
targets = [{ name = "shop", max = 3, attack_budget = 1 }, { name = "dump", max = 1e15 }]
edges = [
  { source = "mill", target = "shop", target_utility = 4, source_utility = -1 },
  { source = "mill", target = "dump", target_utility = 0.3, source_utility = -1 },
]
"""


@pytest.mark.slow
def test_separate_parties_with_generous_limits_agree_in_few_rounds(tmp_path):
    (tmp_path / "dump.toml").write_text(DUMP)
    with Parties(tmp_path, {"mill": "127.0.0.1"}, tmp_path / "dump.toml") as parties:
        for name in parties.names:
            parties.start(name)
        parties.plan()
        share = parties.share("mill")
    assert (share["value"], share["bound"]) == (near(3 * 2 - 6 * 0.7),) * 2
    assert share["rounds"] <= 600


@pytest.mark.moderate
def test_ceiling_on_sizes_moves_in_free_pacing_too(tmp_path):
    (tmp_path / "dump.toml").write_text(DUMP.replace("min = 9", "min = 9e6"))
    result = simulate(problem_of(game_of(tmp_path / "dump.toml").for_any_utilities()), pacing="free", delay="5ms")
    assert (result.status, result.value) == ("solved", near(3 * 2 - (9e6 - 3) * 0.7))
