"""--allow-shortfall is refused where its bounds would not hold, and a deployment reports who went short."""

from dataclasses import replace

import pytest

import rot_net
from rot_net.deploy.service_file import read_service_file
from rot_net.hooks import Hooks
from rot_net.prepare.config import RunConfig
from rot_net.prepare.versions import PreparedRun, Version
from rot_net.runtimes.virtual import Simulation
from tests.helpers import cli, near, simulate


def short_of_supply(capacity):
    """With a capacity, s1 has a choice of who goes short that no bound on a node can leave open."""
    edges = [("s1", "t1", 1), ("s1", "t2", 7), {"source": "s2", "target": "t2", "cost": 1, "capacity": capacity}]
    return rot_net.Problem.from_rows(edges, [("s1", 5), ("s2", 2)], [("t1", 4), ("t2", 4)])


def deploy(problem, folder):
    problem.save(folder / "short.toml")
    return cli("deploy", folder / "short.toml", "--allow-shortfall", "--out", folder / "out")


@pytest.mark.moderate
def test_deployment_is_refused_a_shortfall_that_was_chosen_by_costs(tmp_path):
    done = deploy(short_of_supply(1), tmp_path)
    assert done.returncode == 2
    assert "who goes short must be chosen beforehand" in " ".join(done.stderr.split())


def test_privacy_is_refused_a_shortfall_that_must_be_chosen_by_costs():
    with pytest.raises(rot_net.InputError, match="does not go with privacy"):
        simulate(short_of_supply(1), allow_shortfall=True, privacy=1e6, sensitivity=1)


def test_replanning_is_refused_a_shortfall():
    with pytest.raises(rot_net.InputError, match="does not go with --on-lost replan"):
        simulate(short_of_supply(None), allow_shortfall=True, on_lost="replan")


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
