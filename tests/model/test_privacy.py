import csv
import io
from dataclasses import replace
from random import Random

import numpy as np
import pytest
from scipy import stats

import rot_net
from rot_net.model import privacy
from rot_net.model.split import partition
from rot_net.protocol.peers.peer import Peer
from rot_net.service import kept_noise
from rot_net.service.kept_noise import with_noise
from tests.helpers import CASES, cli, game_of, problem_of, simulate, within_maximums

PRIVATE = {"privacy": 10, "sensitivity": 2}


def test_noise_is_laplace_of_the_stated_scale(tmp_path):
    game = game_of(rot_net.Problem(target_utility=np.ones((1, 8000)), supply=1, target_max=1))
    target = partition(privacy.with_privacy(game, 4, 2), 3)[1]
    noise = with_noise(target, tmp_path, 1).utility - 1
    assert stats.kstest(noise, stats.laplace(scale=0.5).cdf).pvalue > 0.01
    # From the system's randomness: a standard error is 0.006.
    assert np.abs(with_noise(target, tmp_path, None).utility - 1).mean() == pytest.approx(0.5, abs=0.04)


def test_discrete_sampler_has_the_exact_chances():
    random = Random(0)
    counts = np.bincount(np.clip([privacy.discrete_laplace(2, random) for _ in range(20_000)], -5, 5) + 5)
    chances = np.diff([0, *stats.dlaplace(0.5).cdf(range(-5, 5)), 1])
    assert stats.chisquare(counts, 20_000 * chances).pvalue > 0.01


@pytest.mark.slow
def test_private_plans_keep_most_of_the_optimum_and_all_true_bounds():
    results = [simulate("private", services=2, noise_seed=seed, **PRIVATE) for seed in range(200)]
    assert {result.status for result in results} == {"solved"}
    assert np.mean([result.privacy["true_value"] for result in results]) >= 0.92 * 17.2
    assert all(within_maximums(game_of("private"), result.amounts) for result in results)


def test_noise_ignores_the_seed_unless_asked_and_then_says_that_it_is_not_private():
    one, other = (simulate("private", seed=1, **PRIVATE) for _ in range(2))
    assert (one.value != other.value, one.privacy["private"], one.privacy["true_optimum"]) == (
        True,
        True,
        pytest.approx(17.2),
    )
    one, other = (simulate("private", noise_seed=1, **PRIVATE) for _ in range(2))
    assert (one.value, one.privacy["private"]) == (other.value, False)


def test_tables_with_the_same_noisy_utilities_send_identical_payloads(monkeypatch):
    game, sent = game_of("paper"), []
    monkeypatch.setattr(kept_noise, "draw_noise", lambda data, *_: 3.0 + data.edges % 4)
    monkeypatch.setattr("rot_net.protocol.peers.peer.Peer.post", _recording(sent))
    other = replace(
        game,
        sources=replace(game.sources, utility=-9 * game.sources.utility),
        targets=replace(game.targets, utility=game.targets.utility[::-1]),
    )
    results = [simulate(problem_of(one), **PRIVATE) for one in (game, other)]
    assert len(sent) > 1000
    assert sent[: len(sent) // 2] == sent[len(sent) // 2 :]
    assert results[0].history == results[1].history


def _recording(sent):
    post = Peer.post

    def recorded(peer, to, kind, payload):
        sent.append((peer.name, to, kind, bytes(payload)))
        post(peer, to, kind, payload)

    return recorded


def test_restart_does_not_draw_again(monkeypatch):
    drawn, draw = [], privacy.draw_noise
    monkeypatch.setattr(kept_noise, "draw_noise", lambda data, *rest: drawn.append(data.name) or draw(data, *rest))
    result = simulate("private", [{"at": "50ms", "action": "crash", "node": "t3", "for": "50ms"}], **PRIVATE)
    assert (result.status, sorted(drawn)) == ("solved", ["s1", "s2", "t1", "t2", "t3", "t4", "t5"])


@pytest.mark.parametrize("seed", range(5))
def test_heavy_noise_leaves_a_problem_bounded_and_concave(seed):
    unlimited = rot_net.Problem([[1, 2], [2, 1]], target_min=2)
    for problem in (unlimited, CASES / "shape-log.toml"):
        assert simulate(problem, privacy=0.1, sensitivity=5, noise_seed=seed).status == "solved"


def test_verify_says_what_it_cannot_check():
    result = simulate("paper", **PRIVATE)
    found = rot_net.verify("paper", result)
    assert (found.ok, found.bound, "cannot be checked" in found.notes[0]) == (True, None, True)
    assert not rot_net.verify("paper", replace(result, privacy=result.privacy | {"true_value": 300}))


def test_one_node_of_a_topology_can_be_private(tmp_path):
    targets = [{"name": "x", "max": 1, "privacy": 1, "sensitivity": 1}, {"name": "y", "max": 1}]
    edges = [{"source": "a", "target": name, "target_utility": 2} for name in "xy"]
    rot_net.Problem.from_rows(edges, [{"name": "a", "max": 1}], targets).save(tmp_path / "t.toml")
    assert simulate(tmp_path / "t.toml").privacy["noisy_nodes"] == 1


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"privacy": 1}, "needs --sensitivity"),
        ({"privacy": 0, "sensitivity": 1}, "positive"),
        ({"noise_seed": 1}, "no effect"),
    ],
)
def test_bad_privacy_is_refused(given, said):
    with pytest.raises(rot_net.InputError, match=said):
        simulate("private", **given)


@pytest.mark.moderate
def test_curious_neighbour_learns_all_without_noise_and_less_with_more():
    done = cli("sweep", "private", "--privacy", "1,50", "--sensitivity", 2, "--seeds", 3, "--noise-seed", 0)
    rows = list(csv.DictReader(io.StringIO(done.stdout)))
    error = {
        key: np.mean([float(row["neighbour_error"]) for row in rows if row["privacy"] == key])
        for key in ("1.0", "50.0", "")
    }
    assert error["1.0"] > 1 > 0.1 > error["50.0"] > 1e-3 > error[""]
