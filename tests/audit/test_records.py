"""A result's rows are dicts whose keys are attributes too."""

import pickle

import pytest

import rot_net
from rot_net.audit.records import LinkRow
from tests.helpers import CASES, simulate

RUNS = {
    "rows attack_rows history messages links services events evidence": lambda: simulate("liar"),
    "privacy": lambda: simulate(privacy=5, sensitivity=2, noise_seed=1),
    "rounding": lambda: rot_net.solve("paper", whole=True),
    "shortfall": lambda: rot_net.solve(CASES / "short-supply.toml", allow_shortfall=True),
    "detection": lambda: rot_net.solve(rot_net.load("paper").with_attack(report_noise={"t1": 2}, detection=0.5)),
}


@pytest.mark.parametrize("names", RUNS)
def test_each_key_is_an_attribute_and_each_attribute_has_a_value(tmp_path, names):
    fresh = RUNS[names]()
    fresh.save(tmp_path)
    for result in (fresh, rot_net.Result.load(tmp_path)):
        for name in names.split():
            found = getattr(result, name)
            assert found, name
            assert found == getattr(fresh, name) == pickle.loads(pickle.dumps(found))
            for row in found if isinstance(found, list) else [found]:
                attributes = {key: getattr(row, key) for key in row._fields}
                if isinstance(row, LinkRow):
                    attributes |= {"from": row.sender, "to": row.receiver}
                assert attributes | row == attributes, name


def test_key_that_a_row_lacks_stays_out_and_its_attribute_has_the_default():
    messages = rot_net.solve("cannery").messages
    assert (messages, messages.bytes) == ({"sent": 0, "dropped": 0}, 0)
