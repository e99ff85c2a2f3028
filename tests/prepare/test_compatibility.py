"""Every pair of features that the table allows gives the conic method's value, and every other is refused."""

from dataclasses import replace
from itertools import combinations
from random import Random

import cvxpy as cp
import numpy as np
import pytest

import rot_net
from rot_net.deploy.observed_run import deployed_run
from rot_net.deploy.service_file import read_service_file
from rot_net.deploy.writer import deploy, prepare_deployment
from rot_net.files.formats.model_file import SharedEdges, compile_model
from rot_net.files.tables.own_data import with_own_data
from rot_net.hooks import Hooks
from rot_net.model.owners import owners_of
from rot_net.prepare.compatibility import CONFLICTS, Capability, check_compatible
from rot_net.prepare.config import RunConfig
from rot_net.runtimes.run import configured, keeping_noise
from rot_net.runtimes.virtual import Simulation
from tests.helpers import ROOT, cli, game_of
from tests.parties import Parties

C = Capability
PAIRS = [set(pair) for pair in combinations(Capability, 2)]
# The runtimes in real time have their own tests, in tests/runtimes.
ALLOWED = [pair for pair in PAIRS if pair not in map(set, CONFLICTS) and C.REAL_TIME not in pair]
OWNERS = {"s1": "mills", "s2": "mills", "g": "shops", "t2": "shops"}
DEPLOYED = {C.DEPLOY, C.EXAMINE, C.OWN_DATA}
AGENTS = ROOT / "examples/event_triggered.py"


def label(pair):
    return "-".join(sorted(one.name.lower() for one in pair))


def with_model(game):
    """For t1, which pays more for each further unit from one source."""

    def model(amounts):
        return cp.Problem(cp.Minimize(0.1 * cp.sum_squares(amounts.vector())))

    edges = [ends for ends in map(game.layout.ends, range(game.edge_count)) if ends[1] == "t1"]
    shared = SharedEdges("t1", edges, [False] * len(edges), np.full(len(edges), np.inf))
    return replace(game, owners=owners_of(game), models=(compile_model(model, "t1.py", shared),))


def problem_with(asked, seed, without=None):
    random = Random(seed)
    pairs = [(source, target) for source in ("s1", "s2", "s3") for target in ("t1", "t2")]
    if C.HUBS in asked:
        pairs += [("s1", "h"), ("s2", "g"), ("h", "g"), ("g", "h"), ("h", "t1"), ("g", "t2")]
    edges = [
        {"source": source, "target": target, "cost": random.randint(1, 2 if {source, target} & {"g", "h"} else 9)}
        for source, target in pairs
    ]
    if C.EDGE_MINIMUMS in asked:
        edges[0]["min"] = 1
    targets = [{"name": "t1", "demand": 20 if C.SHORTFALL in asked else 5}, {"name": "t2", "min": 4, "max": 9}]
    if C.CURVES in asked:
        targets[1] |= {"unit_value": 12, "curvature": 1}
    if asked & {C.ATTACK, C.THRESHOLD_ATTACK}:
        targets[0]["attack_budget"] = 4
    targets[1] |= {"attack_total": 3} if C.ATTACK_TOTALS in asked else {}
    edges[2] |= {"attack_limit": 0.5} if C.ATTACK_LIMITS in asked else {}
    if C.SHORTAGE_COSTS in asked:
        targets[0] |= {"demand": 20, "shortage_cost": 14}
    hubs = [{"name": name} for name in "gh" if C.HUBS in asked and name != without]
    sources = [{"name": name, "supply": 6} for name in ("s1", "s2", "s3") if name != without]
    for node in [*sources, *targets, *hubs] if C.OWNERS in asked else ():
        node["owner"] = OWNERS.get(node["name"], "")
    if C.THRESHOLD_ATTACK in asked:
        for edge in edges:
            edge["target_utility"] = (0 if edge["target"] in "gh" else 10) - edge.pop("cost")
        edges[0] |= {"target_shape": "threshold", "target_threshold": 20}
    edges = [edge for edge in edges if without not in (edge["source"], edge["target"])]
    problem = rot_net.Problem.from_rows(
        edges, sources, targets, hubs=hubs, attack_thresholds=C.THRESHOLD_ATTACK in asked
    )
    if C.MODELS in asked:
        problem = problem._of(problem._topology.amended(with_model))
    return problem._of(problem._topology.amended(lambda game: replace(game, whole=C.WHOLE in asked)))


def options_for(asked, seed, lost):
    events = [{"at": "30ms", "action": "partition", "node": lost}] if lost else []
    if C.UPDATES in asked:
        events.append({"at": "20s", "action": "update", "topology": game_of(problem_with(asked, seed + 1))})
    given = {
        C.SHORTFALL: {"allow_shortfall": True},
        C.PRIVACY: {"privacy": 1e7, "sensitivity": 1, "noise_seed": seed},
        C.REPLAN: {"on_lost": "replan", "patience": "2s"},
        C.FREE_PACING: {"pacing": "free"},
        C.OFFLINE_AUDIT: {"audit": "offline"},
        C.OWN_METHOD: {"method": ROOT / "examples/own_method.py", "tol": 1e-4},
        C.AGENTS: {"method": AGENTS, "tol": 1e-4},
    }
    options = {key: value for one in given if one in asked for key, value in given[one].items()}
    if C.START in asked:
        options["start"] = rot_net.solve(problem_with(asked, seed + 2), allow_shortfall=C.SHORTFALL in asked)
    return options | {"network": {"delay": "5ms", "events": events}}


def run_deployment(problem, asked, options, folder):
    """From its files alone, on a simulated clock."""
    config = RunConfig(**options).loaded()
    topology = configured(problem._topology, config, print)
    sheets = {}
    if C.OWN_DATA in asked:
        game = topology.game
        costs = zip(game.sources.node, game.targets.node, -game.targets.utility, strict=True)
        rows = [f"{game.sources.names[source]},{cost}\n" for source, target, cost in costs if target == 0]
        sheets["t1"] = folder / "t1.csv"
        sheets["t1"].write_text("partner,cost\n" + "".join(rows))
    deploy(prepare_deployment(topology, config, C.EXAMINE in asked, bool(sheets), print), folder, False, sheets)
    paths = [path for path in (folder / "nodes").glob("*.toml") if not path.stem.startswith("topology")]
    files = {path.stem: read_service_file(path, config.method_plugin) for path in paths}
    observer = files.pop("observer")
    configs = {file.config.data.name: file.config for file in files.values()}
    for name, sheet in sheets.items():
        data = with_own_data(configs[name].data, files[name].any_utilities, sheet, print)
        configs[name] = replace(configs[name], data=data)
    run = deployed_run(observer.network, folder / "nodes/topology.toml" if observer.topology else None)
    with keeping_noise(replace(run, configs=configs)) as prepared:
        return Simulation(prepared, Hooks()).run()


def check(asked, seed, folder):
    lost = ("h" if C.HUBS in asked else "s3") if C.REPLAN in asked else None
    problem = problem_with(asked, seed)
    options = options_for(asked, seed, lost)
    if asked & DEPLOYED:
        result = run_deployment(problem, asked, options, folder)
    else:
        result = rot_net.negotiate(problem, runtime="local" if C.REAL_TIME in asked else "virtual", **options)
    last = problem_with(asked, seed + (C.UPDATES in asked), without=lost)
    method = "splitting" if C.THRESHOLD_ATTACK in asked else "conic"
    best = rot_net.solve(last, method=method, allow_shortfall=C.SHORTFALL in asked)
    assert result.status in (("solved", "rounded") if C.WHOLE in asked else ("solved",)), result.reason
    assert result.value == pytest.approx(best.value, rel=1e-3 if asked & {C.AGENTS, C.OWN_METHOD} else 1e-5, abs=1e-4)
    assert result.lost == ([lost] if lost else [])
    assert bool(result.shortfall) == bool(asked & {C.SHORTFALL, C.SHORTAGE_COSTS})
    assert C.WHOLE not in asked or not (result.amounts % 1).any()


@pytest.mark.moderate
@pytest.mark.parametrize("pair", [pair for pair in ALLOWED if C.JOIN not in pair], ids=label)
def test_pair_gives_the_best_value(pair, tmp_path):
    undeclared = {C.EDGE_MINIMUMS, C.CURVES, C.START, C.THRESHOLD_ATTACK, C.HUBS}  # by the examples
    undeclared |= {C.ATTACK_TOTALS, C.ATTACK_LIMITS}
    if (pair & {C.AGENTS, C.OWN_METHOD} and pair & undeclared) or pair == {C.OWN_METHOD, C.FREE_PACING}:
        with pytest.raises(rot_net.InputError, match=r"does not support|takes_start|needs lockstep"):
            check(pair, 0, tmp_path)
    else:
        check(pair, 0, tmp_path)


@pytest.mark.parametrize("seed", [1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 6))])
def test_hubs_replan_with_a_shortfall_under_privacy_and_attack(seed, tmp_path):
    check({C.HUBS, C.REPLAN, C.SHORTFALL, C.PRIVACY, C.ATTACK, C.EDGE_MINIMUMS}, seed, tmp_path)


@pytest.mark.slow
def test_all_that_goes_with_join_is_drafted_and_joined_at_once(tmp_path):
    asked = set().union(*(pair for pair in ALLOWED if C.JOIN in pair))
    asked -= {C.THRESHOLD_ATTACK, C.OWNERS, C.WHOLE, C.MODELS}  # tests/party has these.
    assert asked - {C.ATTACK_TOTALS, C.ATTACK_LIMITS} == {
        C.JOIN,
        C.HUBS,
        C.EDGE_MINIMUMS,
        C.CURVES,
        C.ATTACK,
        C.SHORTAGE_COSTS,
        C.PRIVACY,
        C.FREE_PACING,
    }
    problem = problem_with(asked, 0)
    problem.save(tmp_path / "t.toml")
    with Parties(tmp_path, dict.fromkeys(["t1", "t2", "g", "h"], "127.0.0.1"), tmp_path / "t.toml") as parties:
        contacts = parties.agreement["parties"].items()
        flags = [f"--{key}={name}={value}" for name, contact in contacts for key, value in contact.items()]
        assert cli("draft", tmp_path / "t.toml", *flags, "--out", tmp_path / "drafted").returncode == 0
        assert (tmp_path / "drafted/h.csv").read_text().split() == [
            "source,target,cost",
            "h,g,",
            "h,t1,",
            "s1,h,",
            "g,h,",
        ]
        (tmp_path / "agreement.toml").write_text(
            'pacing = "free"\n' + (tmp_path / "drafted/agreement.toml").read_text()
        )
        for name in parties.names:
            parties.start(name, "--privacy", 1e7, "--sensitivity", 1, "--noise-folder", f"{name}-noise")
        parties.plan()
        assert parties.share("h")["value"] == pytest.approx(rot_net.solve(problem, method="conic").value, abs=1e-4)


@pytest.mark.parametrize("conflict", CONFLICTS, ids=label)
def test_conflict_is_refused_with_its_reason(conflict, tmp_path):
    with pytest.raises(rot_net.InputError, match=CONFLICTS[conflict]):
        check_compatible(conflict) if C.JOIN in conflict else check(set(conflict), 0, tmp_path)


def test_deployment_keeps_a_constant(tmp_path):
    problem = problem_with(set(), 0)
    plain = rot_net.solve(problem).value
    problem = problem._of(problem._topology.amended(lambda game: replace(game, constant=100.0)))
    for asked in ({C.DEPLOY}, {C.EXAMINE}):
        assert run_deployment(problem, asked, {}, tmp_path).value == pytest.approx(plain + 100)
