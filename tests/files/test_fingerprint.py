"""An agreement's fingerprint, which is part of the wire format."""

import re
from hashlib import sha256

import pytest

import rot_net
from rot_net.files.formats.agreement import Agreement, read_agreement
from rot_net.files.tables.table import EDGE_KEYS, PRICES, TARGET_KEYS
from rot_net.files.text import Reading
from rot_net.model.settings import Settings
from rot_net.network.keys import Contact
from tests.helpers import ROOT, game_of

STORED = ROOT / "tests/stored/format-3"
DRAFTED = (STORED / "deal/agreement.toml").read_text()


@pytest.fixture
def read(tmp_path):
    def with_changes(*changes):
        text = DRAFTED
        for old, new in changes:
            assert old in text
            text = text.replace(old, new)
        (tmp_path / "agreement.toml").write_text(text)
        return read_agreement(tmp_path / "agreement.toml", Reading())

    return with_changes


def test_fingerprint_is_pinned(read):
    assert read().fingerprint == "a13c1728fb08cd669149278761a7a1d3d6cc1bdc920e97c2fb470ef1e81cfad1"


def test_fingerprint_is_that_of_the_terms_in_the_manual():
    [terms] = re.findall("```json\n(.*)\n", (ROOT / "docs/wire-format.md").read_text())
    edges = [{"source": "mill", "target": "shop", "target_utility": 0}]
    problem = rot_net.Problem.from_rows(edges, [{"name": "mill", "supply": 10}], [{"name": "shop", "demand": 3}])
    parties = {"shop": Contact("B"), "mill": Contact("A", address="mill.example:7000")}
    assert Agreement(game_of(problem), Settings(), parties).fingerprint == sha256(terms.encode()).hexdigest()


@pytest.mark.parametrize(
    "change",
    [
        ("max = 10", "supply = 10.0"),
        ("max = 8", "max = 8, min = 0, attack_budget = 0"),
        ("attack_cost = 0", 'tol = 1e-6\npacing = "lockstep"\nattack_thresholds = false'),
        ('target = "cafe"', 'target = "cafe", min = 0, target_shape = "linear"'),
        (re.search(r"targets = \[.*?\]", DRAFTED, re.DOTALL)[0], 'targets = "targets.csv"'),
    ],
)
def test_another_spelling_makes_no_difference(read, tmp_path, change):
    (tmp_path / "targets.csv").write_text("name,max\ncafe,6\nbakery,8\n")
    assert read(change).fingerprint == read().fingerprint


def test_every_key_of_a_row_is_a_term(read):
    """A key that is added to the tables fails here until the fingerprint has it."""
    curve = {"unit_value": 1, "curvature": 2, "fairness": 3}
    bakery = {"min": 1, "max": 8, "privacy": 4, "sensitivity": 5, "attack_budget": 6, "shortage_cost": 0} | curve
    cafe = {"max": 6, "report_noise": 7, "detection": 0.5, "false_alarm": 0.25}
    edge = {"min": 1, "capacity": 2, "source_shape": "threshold", "source_threshold": 3}
    edge |= {"target_shape": "threshold", "target_threshold": 4, "attack_limit": 5}

    def written(row):
        return ", ".join(f"{key} = {value!r}" for key, value in row.items())

    nodes = read(("max = 6", written(cafe)), ("max = 8", written(bakery))).terms()
    edges = read(('target = "cafe"', f'target = "cafe", {written(edge)}')).terms()
    assert nodes["targets"] == [{"name": "bakery"} | bakery, {"name": "cafe"} | cafe]
    assert edges["edges"][1] == {"source": "mill", "target": "cafe"} | edge
    summed = {"max": 6, "attack_total": 2}
    assert read(("max = 6", written(summed))).terms()["targets"][1] == {"name": "cafe"} | summed
    assert {"name", "owner", "supply", "demand", *bakery, *cafe, *summed} == set(TARGET_KEYS)
    assert {"source", "target", *PRICES, *edge} == set(EDGE_KEYS)


def test_nodes_of_a_party_and_whole_units_are_terms(read):
    plain = read()
    assert read(("attack_cost = 0", "whole = true")).terms() == plain.terms() | {"whole": True}
    assert read(("[parties.mill]", '[parties.mill]\nnodes = ["mill"]')).fingerprint == plain.fingerprint
    assert read(("[parties.mill]", '[parties.firm]\nnodes = ["mill"]')).terms()["parties"]["firm"]["nodes"] == ["mill"]


def test_hubs_are_terms():
    terms = Agreement(game_of(STORED / "topologies/hubs.toml"), Settings(), {}).terms()
    assert terms["hubs"] == [{"name": "depot", "max": 7}]
    assert [row["name"] for row in terms["sources"] + terms["targets"]] == ["mill", "bakery", "cafe"]
