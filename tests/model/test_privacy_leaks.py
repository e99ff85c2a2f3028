"""Nothing that others see depends on a private number, except through the noise."""

import os
import shutil
from dataclasses import replace

import numpy as np
import pytest

import rot_net
from rot_net.model import privacy
from rot_net.model.node_data import PartyData
from rot_net.model.split import partition
from rot_net.party.share import Share
from rot_net.report.share import FILES, ShareFolder
from rot_net.service.kept_noise import KeptNoise, most_spent, with_noise
from tests.helpers import ROOT, cli, game_of, simulate

PRIVATE = ["--privacy", 1, "--sensitivity", 1]


def with_open_edge(**worth):
    """Nothing limits the edge from a to x."""
    edges = [{"source": "a", "target": "x", **worth}, {"source": "a", "target": "y", "target_utility": 3}]
    return rot_net.Problem.from_rows(edges, [{"name": "a"}], [{"name": "x", "min": 3}, {"name": "y", "max": 100}])


@pytest.mark.parametrize("utility", [4.1, 4.2])
@pytest.mark.parametrize("shape", [{"target_shape": "log"}, {"target_shape": "threshold", "target_threshold": 5}])
@pytest.mark.moderate
def test_shaped_edge_that_nothing_limits_needs_a_bound(tmp_path, utility, shape):
    with_open_edge(target_utility=utility, source_utility=-1, **shape).save(tmp_path / "t.toml")
    done = cli("deploy", tmp_path / "t.toml", *PRIVATE, "--out", tmp_path / "out")
    assert done.returncode == 2
    assert 'nothing limits the amount from "a" to "x"' in done.stderr
    with pytest.raises(rot_net.InputError, match="Give one of them a max"):
        simulate(tmp_path / "t.toml", privacy=1, sensitivity=1)


@pytest.mark.moderate
def test_files_of_the_others_are_the_same_whatever_a_partys_utilities_are(tmp_path):
    """The size of an edge that needs nothing once came from the other edges' sizes, and so from their utilities."""
    files = []
    for utility in (-3, 3):
        edges = [
            {"source": "a", "target": "x", "target_utility": -1},
            {"source": "a", "target": "y", "target_utility": utility},
        ]
        problem = rot_net.Problem.from_rows(edges, [{"name": "a"}], [{"name": "x"}, {"name": "y", "max": 100}])
        problem.save(tmp_path / "t.toml")
        assert cli("deploy", tmp_path / "t.toml", *PRIVATE, "--out", tmp_path).returncode == 0
        files.append([(tmp_path / "nodes" / f"{name}.toml").read_text() for name in ("a", "x", "observer")])
    assert files[0] == files[1]


@pytest.mark.moderate
def test_placeholder_never_limits_an_edge_for_a_partys_own_data(tmp_path):
    with_open_edge(target_utility=0).save(tmp_path / "t.toml")
    (tmp_path / "mine.csv").write_text("a,5\n")
    done = cli("deploy", tmp_path / "t.toml", "--data", f"x={tmp_path / 'mine.csv'}", "--out", tmp_path)
    assert (done.returncode, "nothing limits" in done.stderr) == (2, True)


@pytest.fixture
def usual_umask():
    before = os.umask(0o022)
    yield
    os.umask(before)


def others_can_read(file, top):
    """By the modes of the file and of its folders below `top`. Trying it would show nothing for root."""
    folders = [top / folder for folder in file.relative_to(top).parents[:-1]]
    return bool(file.stat().st_mode & 0o044) and all(folder.stat().st_mode & 0o011 for folder in folders)


@pytest.mark.parametrize("swarm", [[], ["--swarm"]])
@pytest.mark.parametrize("is_redeployed", [False, True])
@pytest.mark.usefixtures("usual_umask")
@pytest.mark.moderate
def test_deployed_sheets_and_utilities_are_closed_to_other_users(tmp_path, swarm, is_redeployed):
    out = tmp_path / "out"
    if is_redeployed:
        (out / "nodes").mkdir(parents=True)
    rot_net.Problem(target_utility=[[3, 4]], supply=1, target_max=1).save(tmp_path / "t.toml")
    (tmp_path / "mine.csv").write_text("s1,5\n")
    assert (
        cli("deploy", tmp_path / "t.toml", "--data", f"t1={tmp_path / 'mine.csv'}", "--out", out, *swarm).returncode
        == 0
    )
    files = [out / "nodes/t1-data.csv", out / "nodes/t2.toml", *out.glob("keys/*.secret")]
    assert [file for file in files if others_can_read(file, tmp_path)] == []
    # Under Compose the container's user reads the mounted file itself.
    assert {file.stat().st_mode & 0o777 for file in files} == {0o600 if swarm else 0o644}


@pytest.mark.usefixtures("usual_umask")
@pytest.mark.moderate
def test_drafted_sheets_are_private_and_the_agreement_is_not(tmp_path):
    assert cli("draft", "cannery", "--out", tmp_path).returncode == 0
    assert [file.name for file in tmp_path.iterdir() if others_can_read(file, tmp_path)] == ["agreement.toml"]


@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.usefixtures("usual_umask")
def test_share_is_private_until_its_owner_opens_it(tmp_path, follows):
    share = Share("shop", rot_net.Status.INTERRUPTED, "It was stopped.")
    ShareFolder(tmp_path, follows).save(share)
    (tmp_path / "share.csv").chmod(0o640)
    ShareFolder(tmp_path, follows).save(share)
    assert [(tmp_path / name).stat().st_mode & 0o777 for name in FILES] == [0o640, 0o600, 0o600]


def private_data(problem, name):
    return next(data for data in partition(privacy.with_privacy(game_of(problem), 10, 2), 99) if data.name == name)


def test_source_whose_costs_are_all_0_adds_noise_too(tmp_path):
    source = private_data("cannery", "Seattle")
    assert not source.utility.any()
    assert with_noise(source, tmp_path, None).utility.all()


def test_kept_noise_has_one_name_whatever_the_utilities(tmp_path):
    data = private_data("private", "t2")
    with_noise(data, tmp_path, None)
    [file] = tmp_path.iterdir()
    with_noise(data.with_utility(data.utility + 1), tmp_path, None)
    assert list(tmp_path.iterdir()) == [file]
    assert file.stat().st_mode & 0o077 == 0


@pytest.mark.parametrize("seed", [None, 1])
def test_going_back_to_a_table_draws_new_noise_and_a_restart_does_not(tmp_path, seed):
    data = private_data("private", "t2")
    tables = [data, data.with_utility(data.utility + 1), data, data]
    first, _, back, restarted = (with_noise(table, tmp_path, seed).utility for table in tables)
    assert (back != first).all()
    assert restarted.tolist() == back.tolist()
    assert KeptNoise(tmp_path, data, seed).spent() == 30


def test_same_numbers_for_other_partners_draw_new_noise(tmp_path):
    data = private_data("private", "t2")
    other = PartyData(replace(*data.sides, links={f"new {name}": count for name, count in data.links.items()}))
    first, second = (with_noise(table, tmp_path, None).utility for table in (data, other))
    assert (first != second).all()
    assert most_spent([data, other]) == 20


def test_service_that_is_restarted_on_its_first_version_catches_up_with_no_new_draw(tmp_path):
    data = private_data("private", "t2")
    changed = data.with_utility(data.utility + 1)
    tables = {1: data, 2: changed, 3: data, 4: data}

    def noisy(version):
        return with_noise(tables[version], tmp_path, None, version).utility.tolist()

    drawn = {version: noisy(version) for version in tables}
    assert drawn[1] != drawn[3] == drawn[4]
    assert [noisy(1), noisy(4)] == [drawn[1], drawn[4]]
    assert KeptNoise(tmp_path, data, None).spent() == 30


def test_noise_that_was_kept_in_format_1_is_still_used(tmp_path):
    [stored] = (ROOT / "tests/stored/format-2/noise").iterdir()
    shutil.copy(stored, tmp_path)
    for _ in range(2):
        noisy = with_noise(private_data("private", "t2"), tmp_path, None).utility
        assert noisy.tolist() == np.frombuffer(stored.read_bytes()).tolist()
        assert not (tmp_path / stored.name).exists()


def test_damaged_noise_is_reported_and_not_drawn_again(tmp_path):
    data = private_data("private", "t2")
    with_noise(data, tmp_path, None)
    [file] = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-3])
    with pytest.raises(rot_net.InputError, match="cannot keep the noise"):
        with_noise(data, tmp_path, None)


def test_open_edges_between_parties_with_no_secret_need_no_bound():
    edges = [
        {"source": "a", "target": "x", "target_utility": 4, "source_utility": -1, "target_shape": "log"},
        {"source": "a", "target": "y", "target_utility": 3},
        {"source": "a", "target": "z", "target_utility": -1},
    ]
    targets = [{"name": "x"}, {"name": "y", "max": 2, "privacy": 1e6, "sensitivity": 1}, {"name": "z"}]
    problem = rot_net.Problem.from_rows(edges, [{"name": "a"}], targets)
    result = simulate(problem)
    assert (result.status, result.amounts.tolist()) == ("solved", pytest.approx([3, 2, 0], abs=0.01))
