import json
from dataclasses import replace
from functools import partial

import numpy as np
import pytest

import rot_net
from rot_net.model import split
from tests.helpers import CASES, EXPECTED, PAPER, ROOT, cli, near, simulate


@pytest.fixture
def saved(tmp_path):
    rot_net.solve("paper").save(tmp_path)
    return json.loads((tmp_path / "result.json").read_text())


def scaled(rows, key, factor):
    return [row | {key: factor * row[key]} for row in rows]


EDITS = {
    "the value is given as 205": lambda result: {"value": 205.0, "bound": 205.0001},
    "but is 197.504": lambda result: {"plan": rot_net.solve(rot_net.load("paper").without_attack()).rows},
    "s1 ships 5.0": lambda result: {"plan": scaled(result["plan"], "amount", 1.01)},
    "its prices prove only": lambda result: {"edges": result["edges"] | {"price": [0.0] * 10}},
    "above its budget of 15": lambda result: {"attack": scaled(result["attack"], "shift", 1.1)},
    "above the tolerance": lambda result: {"bound": 1e9, "edges": result["edges"] | {"price": [0.0] * 10}},
    "no plan exists, but one does": lambda result: {"status": "infeasible"},
    "which is not whole": lambda result: {"options": {"whole": True}},
}


@pytest.mark.parametrize("said", EDITS)
def test_edited_result_is_refuted(tmp_path, saved, said):
    (tmp_path / "result.json").write_text(json.dumps(saved | EDITS[said](saved)))
    found = rot_net.verify("paper", tmp_path)
    assert not found
    assert said in " ".join(found.failures)


@pytest.mark.moderate
def test_exit_status_is_0_if_it_holds_1_if_not_and_2_for_bad_input(tmp_path, saved):
    runs = [["paper"], ["paper", "--attack", "t3=15"], ["cannery"]]
    done = [cli("verify", arguments[0], tmp_path, *arguments[1:]) for arguments in runs]
    assert [one.returncode for one in done] == [0, 1, 2]
    assert "199.9615" in done[0].stdout


@pytest.mark.parametrize("case", EXPECTED)
@pytest.mark.moderate
def test_each_case_verifies_from_its_saved_result(tmp_path, case):
    simulate(CASES / case).save(tmp_path)
    assert rot_net.verify(CASES / case, tmp_path).failures == []


def test_results_of_format_1_are_checked():
    assert rot_net.verify("paper", ROOT / "tests/stored/format-1-more/solved").value == near(PAPER)
    assert rot_net.verify("paper", ROOT / "tests/stored/format-1-more/solved").ok
    assert rot_net.verify("cannery", ROOT / "tests/stored/format-1").ok
    # The release that wrote this one trusted the attackers, who had left.
    assert "but is 197.50" in rot_net.verify("paper", ROOT / "tests/stored/format-1-more/trusting").failures[0]


def test_edges_are_matched_by_name_and_a_shortfall_needs_its_flag():
    costs, names = np.array([[1, 2], [3, 5]]), {"supply": 3, "demand": 2, "targets": ["x", "y"]}
    result = rot_net.solve(rot_net.Problem(costs, sources=["a", "b"], **names))
    assert rot_net.verify(rot_net.Problem(costs[::-1], sources=["b", "a"], **names), result).ok
    short = rot_net.solve(CASES / "short-supply.toml", allow_shortfall=True)
    assert [rot_net.verify(CASES / "short-supply.toml", short, allow_shortfall=flag).ok for flag in (False, True)] == [
        False,
        True,
    ]


@pytest.mark.parametrize(
    ("run", "status"),
    [(partial(rot_net.solve, method="splitting"), "not_converged"), (simulate, "disputed")],
    ids=["solve", "negotiate"],
)
def test_launcher_does_not_say_solved_if_verification_fails(monkeypatch, run, status):
    """Every service is given doubled utilities. They agree on that game, so only the launcher can tell."""

    def doubled(game, *arguments):
        return splitter(replace(game, sources=replace(game.sources, utility=2 * game.sources.utility)), *arguments)

    splitter = split._Splitter
    monkeypatch.setattr(split, "_Splitter", doubled)
    result = run("paper")
    assert result.status == status
    assert result.reason.startswith("The result does not pass verification: the value is given as")
