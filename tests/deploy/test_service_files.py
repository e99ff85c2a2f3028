"""Services that their owners start from their files, with no launcher and no observer."""

import re
import shutil
from dataclasses import replace

import numpy as np
import pytest

import rot_net
from rot_net.deploy.service_file import read_service_file
from rot_net.files.tables.own_data import with_own_data
from rot_net.model.split import partition
from tests.deployments import logs_of, read_until, started
from tests.helpers import CASES, ROOT, cli, game_of, near, problem_of

STORED = ROOT / "tests/stored/format-1-more"


def plan_in(logs):
    shares = re.findall(r"share: (\S+) -> (\S+): (\S+)", "".join(log for host, log in logs.items() if host[0] == "s"))
    return [(source, target, float(amount)) for source, target, amount in shares]


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["paper", "thresholds"])
def test_service_files_of_format_1_still_certify_and_say_what_that_rests_on(tmp_path, stored):
    shutil.copytree(STORED / stored, tmp_path / "nodes")
    with started(tmp_path / "nodes") as nodes:
        logs = logs_of(nodes)
    problem = (
        rot_net.load("paper")
        if stored == "paper"
        else rot_net.load(CASES / "shape-threshold.toml").with_attack(thresholds=True)
    )
    assert rot_net.assess(problem, plan_in(logs))[2]["guarantee"] == near(rot_net.solve(problem).value)
    assert "rests on the attacker's word" in logs["t2" if stored == "paper" else "targets-1"]


def test_migration_keeps_every_value():
    for file in (STORED / "paper").glob("*.toml"):
        old, new = read_service_file(file), read_service_file(ROOT / "nodes" / file.name)
        assert (old.contacts, old.observer, old.listen) == (new.contacts, new.observer, new.listen)
        if old.config:
            [before], [now] = old.config.data.sides, new.config.data.sides
            assert before.partners == now.partners or now.role == "attacker"
            for key in (
                "name",
                "nodes",
                "links",
                "edges",
                "node",
                "size",
                "low",
                "high",
                "utility",
                "attacked",
                "attack_links",
            ):
                np.testing.assert_equal(getattr(before, key), getattr(now, key))
            assert (old.config.schedule, old.config.run) == (new.config.schedule, new.config.run)
        else:
            assert (old.network.neighbours, old.network.layout.source.tolist()) == (
                new.network.neighbours,
                new.network.layout.source.tolist(),
            )


@pytest.mark.parametrize(
    ("case", "services"), [("thirty", 7), ("cannery-attacked", 3), ("shape-capacity", 4), ("islands", 99)]
)
@pytest.mark.moderate
def test_file_holds_all_of_its_services_data(tmp_path, case, services):
    assert cli("deploy", CASES / f"{case}.toml", "--services", services, "--out", tmp_path).returncode == 0
    read = [read_service_file(file).config for file in (tmp_path / "nodes").glob("*.toml") if file.stem != "observer"]
    game = game_of(CASES / f"{case}.toml")
    for data in partition(game if game.minimize else game.for_any_utilities(), services, names_partners=True):
        [config] = [config for config in read if config.data.name == data.name]
        np.testing.assert_equal(vars(replace(*config.data.sides)), vars(replace(*data.sides)))


@pytest.mark.slow
@pytest.mark.parametrize("how", ["inflate", "false-verdict", "false-tally"])
def test_plan_that_honest_nodes_accept_alone_is_an_equilibrium_for_some_data_of_the_liars(tmp_path, how):
    lie = f'\n[[network.events]]\nat = "0s"\naction = "lie"\nnode = "sources:1"\nhow = "{how}"\n'
    (tmp_path / "t.toml").write_text((ROOT / "topologies/paper.toml").read_text() + lie)
    assert cli("deploy", tmp_path / "t.toml", "--services", 4, "--out", tmp_path).returncode == 0
    with started(tmp_path / "nodes") as nodes:
        logs = logs_of(nodes)
    honest = [log for host, log in logs.items() if host.startswith("targets")]
    # A liar that relays verdicts pads them too, and the confirmation finds that out. The election decides if it does.
    if how == "false-verdict" or (how == "false-tally" and any("disputed" in log for log in honest)):
        assert all("disputed" in log and "solved after" not in log for log in honest)
        return
    game = game_of("paper")
    liars = np.isin(game.sources.node, [0] if "sources-2" in logs or "s2" in logs else [0, 1]) * (how == "inflate")
    pretended = problem_of(replace(game, sources=replace(game.sources, utility=game.sources.utility * (1 + liars))))
    assert all("solved after" in log for log in honest)
    assert rot_net.assess(pretended, plan_in(logs))[2]["guarantee"] == near(rot_net.solve(pretended).value)


def own(tmp_path, content, problem="paper", name="t2"):
    (tmp_path / "mine.csv").write_text(content)
    [data] = [data for data in partition(game_of(problem), 99, names_partners=True) if data.name == name]
    return with_own_data(data, True, tmp_path / "mine.csv", print).utility.tolist()


@pytest.mark.parametrize(
    "content",
    ["partner,utility\ns2,7\nS1,5\n", "s1,5\ns2,7\n", "Depot;Worth per crate\ns1;5\ns2;7\n", ",s2,s1\nutility,7,5\n",
     "source,target,target_utility,source_utility\ns1,t2,5,1\ns2,t2,7,1\n"],
)  # fmt: skip
def test_own_spreadsheet_is_matched_by_name(tmp_path, content):
    assert own(tmp_path, content) == [5, 7]


def test_own_costs_stay_costs(tmp_path):
    assert own(tmp_path, "Plant,Freight\nSan Diego,2\nSeattle,3\n", "cannery", "Topeka") == [-3, -2]


@pytest.mark.parametrize(
    ("rows", "said"),
    [("s1,5\n", "no number for s2"), ("s1,5\ns2,1\ns9,1\n", 'unknown source "s9"'), ("s1,5\ns1,5\n", "given twice")],
)
def test_missing_or_unknown_partner_is_named(tmp_path, rows, said):
    with pytest.raises(rot_net.InputError, match=said):
        own(tmp_path, "partner,utility\n" + rows)


def test_own_data_says_what_it_ignores_and_takes_no_utility_for_a_cost(tmp_path):
    problem = rot_net.Problem([[1]], supply=[5], demand=[3], sources=["mill"], targets=["shop"])
    shop = partition(game_of(problem), 2, names_partners=True)[1]
    path = tmp_path / "mine.csv"
    notes = []
    path.write_text("partner,cost,capacity\nmill,3,0.5\n")
    assert with_own_data(shop, True, path, notes.append).utility.tolist() == [-3]
    assert 'ignored "capacity"' in notes[-1]
    path.write_text("partner,profit\nmill,3\n")
    with pytest.raises(rot_net.InputError, match='"profit" is a gain, but costs are minimised'):
        with_own_data(shop, True, path, notes.append)


@pytest.mark.slow
def test_node_names_a_partners_key_file_that_is_missing(tmp_path):
    assert cli("deploy", "cannery", "--services", 2, "--out", tmp_path).returncode == 0
    for file in (tmp_path / "nodes").glob("*.toml"):
        file.write_text(file.read_text().replace('key_file = "/keys/', 'key_file = "/keys/absent/'))
    with started(tmp_path / "nodes") as nodes:
        for node in nodes.values():
            read_until(node.stdout, r"has no public key in .*absent")
