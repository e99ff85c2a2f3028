"""--allow-shortfall gives the best of the plans that ship all there is, and says who went short."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import rot_net
from rot_net.deploy.service_file import read_service_file
from rot_net.hooks import Hooks
from rot_net.model.generate import network_game, with_higher_demands
from rot_net.prepare.config import RunConfig
from rot_net.prepare.versions import PreparedRun, Version
from rot_net.runtimes.virtual import Simulation
from tests.helpers import cli, near, problem_of, simulate


def short_of_supply(capacity):
    """With a capacity, s1 has a choice of who goes short that no bound on a node can leave open."""
    edges = [("s1", "t1", 1), ("s1", "t2", 7), {"source": "s2", "target": "t2", "cost": 1, "capacity": capacity}]
    return rot_net.Problem.from_rows(edges, [("s1", 5), ("s2", 2)], [("t1", 4), ("t2", 4)])


def deploy(problem, folder):
    problem.save(folder / "short.toml")
    return cli("deploy", folder / "short.toml", "--allow-shortfall", "--out", folder / "out")


def least_shortage_and_best_value(game):
    """By two linear programs, whose variables are the amounts, then each target's shortage and each hub's addition."""
    hubs = game.hub_count
    out, into = (np.eye(len(side.names))[side.node].T for side in (game.sources, game.targets))
    senders, receivers = len(out) - hubs, len(into) - hubs
    low, high, supply, demand = game.hubs or np.zeros((4, 0))
    short, added = np.split(np.eye(len(into) + hubs), [len(into)])
    blocks = [
        (out[:senders], 0 * short[:1].repeat(senders, 0), game.sources.low[:senders], game.sources.high[:senders]),
        (into[:receivers], short[:receivers], game.targets.low[:receivers], game.targets.high[:receivers]),
        (into[receivers:], 0 * added, low, high),
        (into[receivers:] - out[senders:], short[receivers:] + added, demand, demand),
    ]
    rules = [LinearConstraint(np.hstack(block[:2]), *block[2:]) for block in blocks if len(block[0])]
    floor = np.zeros(game.edge_count) if game.floor is None else game.floor
    capacity = np.full(game.edge_count, np.inf) if game.capacity is None else game.capacity
    bounds = Bounds(np.pad(floor, (0, len(short.T))), [*capacity, *game.targets.low[:receivers], *demand, *supply])
    shortage = np.pad(short.sum(axis=0), (game.edge_count, 0))
    least = milp(shortage, constraints=rules, bounds=bounds).fun
    loss = np.pad(-game.sources.utility - game.targets.utility, (0, len(short.T)))
    best = milp(loss, constraints=[*rules, LinearConstraint(shortage, ub=least + 1e-9)], bounds=bounds).fun
    return least, best if game.minimize else -best


@pytest.mark.parametrize("seed", [*range(25), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(25, 200))])
def test_network_ships_all_there_is_at_the_best_value(seed):
    game = with_higher_demands(network_game(seed).without_attack(), seed)
    flat = dict.fromkeys(("unit_value", "curvature", "fairness"))
    game = replace(game, sources=replace(game.sources, **flat), targets=replace(game.targets, **flat))
    least, best = least_shortage_and_best_value(game)
    result = rot_net.solve(problem_of(game), allow_shortfall=True)
    assert (result.status, result.value) == ("solved", pytest.approx(best, abs=1e-5))
    assert sum(row.shortfall for row in result.shortfall) == pytest.approx(least, abs=1e-5)
    assert rot_net.verify(problem_of(game), result, allow_shortfall=True).failures == []


def test_who_goes_short_is_negotiated_on_private_costs():
    result = simulate(short_of_supply(1), allow_shortfall=True, privacy=1e9, sensitivity=1)
    assert (result.status, result.value) == ("solved", near(12))
    assert [(row.target, row.shortfall) for row in result.shortfall] == [("t2", near(2))]


@pytest.mark.parametrize("runtime", ["virtual", pytest.param("local", marks=pytest.mark.moderate)])
@pytest.mark.parametrize(("lost", "value", "short"), [("s1", 2, 6), ("s2", 11, 3), ("t1", 16, 0)])
def test_replan_ships_all_that_is_left(lost, value, short, runtime):
    problem = short_of_supply(None)
    network = {"delay": "5ms", "events": [{"at": "10ms", "action": "leave", "node": lost}]}
    options = {"allow_shortfall": True, "on_lost": "replan", "patience": "1s", "network": network}
    result = rot_net.negotiate(problem, runtime=runtime, **options)
    assert (result.status, result.lost, result.value) == ("solved", [lost], near(value))
    assert sum(row.shortfall for row in result.shortfall) == pytest.approx(short, abs=1e-4)
    assert rot_net.verify(problem, result, allow_shortfall=True).failures == []


@pytest.mark.moderate
def test_deployed_observer_says_who_went_short(tmp_path):
    assert deploy(short_of_supply(None), tmp_path).returncode == 0
    files = {path.stem: read_service_file(path, None) for path in (tmp_path / "out/nodes").glob("*.toml")}
    observer = files.pop("observer").network
    configs = {name: replace(file.config, watch=False) for name, file in files.items()}
    outcome = Simulation(PreparedRun(configs, [Version(observer)], [], RunConfig(runtime="virtual")), Hooks()).run()
    assert outcome.status == "solved"
    assert [(row.target, row.shortfall) for row in outcome.shortfall] == [("t2", near(1))]


@pytest.mark.parametrize("run", [rot_net.solve, simulate])
@pytest.mark.parametrize(("supply", "shipped"), [([2.5, 40], 42), ([30.5, 29.5], 59)])
def test_whole_plan_ships_all_the_whole_units_of_a_fractional_supply(run, supply, shipped):
    problem = rot_net.Problem([[4, 6], [5, 3]], supply=supply, demand=[25, 35])
    result = run(problem, whole=True, allow_shortfall=True)
    assert (result.status, result.amounts.sum()) == ("solved", shipped)
    assert sum(row.shortfall for row in result.shortfall) == 60 - shipped
    assert rot_net.verify(problem, result, allow_shortfall=True)
