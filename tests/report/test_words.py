"""The summary, as someone who must act on it reads it."""

import json
import re
from decimal import Decimal

import numpy as np
import pytest

import rot_net
from rot_net.report.words import grouped, harm_of_attack, sentences
from tests.helpers import INPUTS, cli


def numbers(sentence):
    return [Decimal(found.replace(",", "")) for found in re.findall(r"(?<![\w.])-?\d[\d,]*(?:\.\d+)?", sentence)]


@pytest.mark.parametrize("scale", [1, 37.3, 12_345.678])
def test_summary_leads_with_the_real_cost_and_its_sums_add_up(scale):
    problem = rot_net.Problem(cost=[[4.1, 6], [5, 3.3]], supply=40 * scale, demand=25 * scale, attack_budget=[3, 2])
    result = rot_net.solve(problem.with_attack(cost=2.7 * scale))
    first, second = sentences(result)[:2]
    without, under, more = numbers(first)
    assert (float(without), float(under)) == pytest.approx((result.without_attack, result.under_attack), rel=1e-6)
    assert without + more == under
    real, paid, certified = numbers(second)
    assert (real, real - paid) == (under, certified)
    assert ("," in first.split()[3]) == (scale > 10)


@pytest.mark.parametrize(
    ("value", "text"),
    [(4177630.4, "4,177,630"), (-1234.5, "-1,234.5"), (199.96154, "199.9615"), (2e9, "2,000,000,000")],
)
def test_thousands_are_grouped(value, text):
    assert grouped(value) == text


def test_attack_is_ranked_by_its_harm_and_not_by_its_shift(tmp_path):
    problem = rot_net.Problem(cost=[[1, 1]], supply=99, demand=[1, 50], attack_budget=[9, 1])
    assert harm_of_attack(rot_net.solve(problem)) == pytest.approx(np.array([3, 50]), rel=1e-4)
    problem.save(tmp_path / "t.toml")
    attack = cli("solve", tmp_path / "t.toml").stdout.partition("Attack")[2]
    assert attack.index("t2") < attack.index("t1")


@pytest.mark.moderate
def test_result_and_report_say_which_file_it_was_and_how_it_was_read(tmp_path):
    done = cli("solve", INPUTS / "stacked.xlsx", "--out", tmp_path)
    assert re.search(r"\nstacked.xlsx, \d{4}-\d\d-\d\d\n", done.stdout)
    [said] = json.loads((tmp_path / "result.json").read_text())["options"]["about"]["read_as"]
    assert "--costs C20:F22 --supply C5:C7 --demand C12:C15" in said
    assert "--costs C20:F22" in (tmp_path / "report.html").read_text()


def test_an_attack_that_does_no_harm_is_said_to_do_none():
    problem = rot_net.Problem(target_utility=[[5.0]], source_max=[1], targets=["t"]).with_attack({"t": 1}, cost=9)
    assert "a utility of 5, with or without the attack on t." in " ".join(sentences(rot_net.solve(problem)))


def test_summary_leads_with_the_status_and_the_plan_and_leaves_explanations_to_the_report(tmp_path):
    printed = cli("solve", "paper", "--out", tmp_path).stdout
    assert printed.split()[:4] == ["solved:", "value", "199.9615", "Plan"]
    assert "One more unit" not in printed
    assert "One more unit" in (tmp_path / "report.html").read_text()
    assert not re.search("certified value|guarantee", printed)
