import csv
import json

import numpy as np
import pytest

import rot_net
from rot_net.files.formats.results import read_trace
from rot_net.files.text import replacing
from tests.helpers import CASES, PAPER, ROOT, near

STORED = ROOT / "tests/stored/format-1"


@pytest.mark.parametrize(
    "make",
    [
        lambda: rot_net.negotiate("partition", runtime="virtual"),
        lambda: rot_net.solve(CASES / "short-supply.toml"),
        lambda: rot_net.solve(CASES / "short-supply.toml", allow_shortfall=True),
        lambda: rot_net.solve(rot_net.load(CASES / "shape-threshold.toml").with_attack(thresholds=True)),
    ],
)
def test_result_reads_back_whole(tmp_path, make):
    before = make()
    before.save(tmp_path)
    after = rot_net.Result.load(tmp_path)
    np.testing.assert_equal(
        vars(after) | {"layout": vars(after.layout)}, vars(before) | {"layout": vars(before.layout)}
    )


def test_files_stored_in_format_1_open():
    result = rot_net.Result.load(STORED)
    assert (result.status, result.plan.sum(), result.prices.nnz) == ("not_converged", pytest.approx(900, rel=0.2), 6)
    assert len(list(read_trace(STORED / "trace.jsonl"))) == result.messages["sent"]
    assert rot_net.solve(STORED / "topology.toml").value == near(PAPER)


def test_names_that_look_like_formulas_stay_text_and_read_back(tmp_path):
    names = ["=1+1", "+x", "-y", "@z", "'=q", 'a,"b"']
    problem = rot_net.Problem([[1] * 6], supply=9, demand=1, targets=names)
    rot_net.solve(problem).save(tmp_path)
    with (tmp_path / "plan.csv").open(newline="") as file:
        assert [row["target"] for row in csv.DictReader(file)] == ["'=1+1", "'+x", "'-y", "'@z", "''=q", 'a,"b"']
    assert rot_net.assess(problem, tmp_path / "plan.csv")[2]["guarantee"] == near(6)


def test_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "result.json").write_text("old")
    with pytest.raises(ZeroDivisionError), replacing(tmp_path / "result.json") as file:
        file.write(b"half" * (1 // 0))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result.json", "old")]


@pytest.mark.parametrize(("change", "said"), [({"format": 2}, "Upgrade rot-net"), ({"edges": {}}, "not a whole")])
def test_unreadable_result_is_refused(tmp_path, change, said):
    (tmp_path / "result.json").write_text(json.dumps(json.loads((STORED / "result.json").read_text()) | change))
    with pytest.raises(rot_net.InputError, match=said):
        rot_net.Result.load(tmp_path)
