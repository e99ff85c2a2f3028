import numpy as np
import pytest

import rot_net
from rot_net.files.formats import writer
from rot_net.files.tables import sheets
from tests.helpers import CASES, EXPECTED, near

GOOD = """
sources = [{ name = "a", max = 5 }, { name = "b", max = 5 }]
targets = [{ name = "Chicago", demand = 3 }, { name = "Erie", demand = 4 }]
edges = [
  { source = "a", target = "Chicago", cost = 1 },
  { source = "b", target = "Erie", cost = 2 },
]
"""


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("sources =", "sorces =", 'unknown key "sorces". Did you mean "sources"?'),
        ("demand = 3", "demnd = 3", 'targets, entry 1: unknown key "demnd". Did you mean "demand"?'),
        ('target = "Chicago"', 'target = "Chicgo"', 'unknown target "Chicgo". Did you mean "Chicago"?'),
        ('name = "b"', 'name = "a"', 'sources, entry 2 (a): duplicate source "a"'),
        ('"b", target = "Erie"', '"a", target = "Chicago"', "entry 2 (a to Chicago): duplicate edge"),
        ("cost = 1", "cost = nan", "entry 1 (a to Chicago): cost must be a finite number, not nan"),
        ('"a", max = 5', '"a", max = inf', "max must be a finite number, not inf. For no limit, leave it out"),
        ('"a", max = 5', '"a", min = 6, max = 5', "min 6 is above max 5"),
        ('"a", max = 5', '"a", max = -5', "max cannot be negative"),
        ('"a", max = 5', '"a", max = true', "max must be a finite number"),
        ("cost = 1", "cost = 1e300", "past the limit"),
        ("demand = 3", "demand = 3, attack_budget = -1", "attack_budget cannot be negative"),
        ("demand = 3", "demand = 3, max = 4", "give demand or max, not both"),
        ("cost = 1", "target_utility = 1", "either cost or utilities"),
        (", cost = 1", "", "the cost is missing"),
        ("cost = 1", 'cost = 1, target_shape = "lg"', 'Did you mean "log"?'),
        ("cost = 1", 'cost = 1, target_shape = "log"', "a cost is always linear"),
        ("cost = 1", "cost = 1, target_threshold = 1", "has no effect"),
        ('name = "a", ', "", "the name is missing"),
        ("sources =", "attack_cost = -1\nsources =", "attack_cost cannot be negative"),
        ("sources =", "format = 2\nsources =", "format 2 is not one that this version reads"),
        ("sources =", "network = { loss = '120%' }\nsources =", "network.loss: 120% is outside 0–100%"),
        ("cost = 2 },\n]", "cost = 2", "not valid TOML"),
        (GOOD, " \n# nothing\n", "the file is empty"),
        (GOOD[GOOD.index("edges") :], "edges = []", "there are no edges"),
        (GOOD[GOOD.index("edges") :], 'edges = "gone.csv"', "gone.csv: cannot read it"),
        (GOOD[GOOD.index("edges") :], "edges = [1]", "expected keys and values"),
    ],
)
def test_mistake_is_named_with_its_place(tmp_path, old, new, said):
    assert old in GOOD
    (tmp_path / "t.toml").write_text(GOOD.replace(old, new))
    with pytest.raises(rot_net.InputError) as refusal:
        rot_net.load(tmp_path / "t.toml")
    assert said in str(refusal.value)
    assert str(refusal.value).startswith(str(tmp_path))


def test_topology_tables_go_through_the_spreadsheet_reader(tmp_path):
    (tmp_path / "t.toml").write_text(GOOD[: GOOD.index("edges")] + 'edges = "e.csv"', encoding="utf-16")
    (tmp_path / "e.csv").write_text("Routes\n\nOrigin;Customer;Cost\nA; chicago ;1,5\nb;Erie;2\n", encoding="utf-8-sig")
    assert rot_net.solve(tmp_path / "t.toml").value == near(12.5)
    (tmp_path / "e.csv").write_text("source,target,cost,colour\na,Chicago,1,red\n")
    with pytest.raises(rot_net.InputError, match='row 1: unknown column "colour"'):
        rot_net.load(tmp_path / "t.toml")


def test_source_and_target_may_share_a_name():
    problem = rot_net.Problem(
        [[1, 2]], supply=9, demand=2, sources=["x"], targets=["x", "attacker:x"], attack_budget=[1, 0]
    )
    result = rot_net.negotiate(problem, runtime="virtual")
    assert [row["name"] for row in result.services] == ["source:x", "target:x", "target:attacker:x", "attacker:x"]
    assert result.value == near(8)


@pytest.mark.parametrize("tables", ["inline", "csv", "bulk"])
@pytest.mark.parametrize("case", [case for case in EXPECTED if case.startswith(("shape", "min", "isl", "neg", "oth"))])
def test_saved_topology_reads_back_the_same(tmp_path, monkeypatch, case, tables):
    monkeypatch.setattr(writer, "MOST_ROWS_INLINE", 1000 if tables == "inline" else 0)
    monkeypatch.setattr(sheets, "LONG_FROM", 0 if tables == "bulk" else 1e9)
    problem = rot_net.load(CASES / case)
    problem.save(tmp_path / "t.toml")
    before, after = problem._topology.game, rot_net.load(tmp_path / "t.toml")._topology.game
    for key in ("sources", "targets"):
        np.testing.assert_equal(vars(getattr(after, key)), vars(getattr(before, key)))
    for key in ("budget", "capacity", "attack_cost", "minimize"):
        np.testing.assert_equal(getattr(after, key), getattr(before, key))
