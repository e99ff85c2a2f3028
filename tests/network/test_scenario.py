import pytest

import rot_net
from tests.helpers import PAPER, near


def delays(network, **options):
    result = rot_net.negotiate("paper", runtime="virtual", network=network, max_rounds=8, **options)
    return {(row["from"], row["to"]): round(1000 * row["delay"]) for row in result.links}


def test_later_rules_win_and_direction_matters():
    links = [{"between": ["s1", "t*"], "delay": "30ms"}, {"from": "t2", "to": "s1", "delay": "70ms"}]
    seen = delays({"delay": "5ms", "links": links}, delay="9ms")
    assert [seen[link] for link in (("s1", "t2"), ("t2", "s1"), ("t3", "s1"), ("s2", "t2"))] == [30, 70, 30, 9]


def test_matrix_file_gives_half_the_round_trip(tmp_path):
    matrix = tmp_path / "trips.csv"
    matrix.write_text(",Far North n-1,Far South s-1\nFar North n-1,4,100\nFar South s-1,120,6\n")
    seen = delays({"regions": {"n-1": ["s1", "t2"], "s-1": ["s2", "t[1345]"]}, "round_trips": matrix})
    assert [seen[link] for link in (("s1", "t1"), ("t1", "s1"), ("s1", "t2"), ("attacker:t5", "t5"))] == [50, 60, 2, 3]


def test_real_matrix_of_round_trips_loads(public):
    regions = {"af-south-1": "s*", "ap-east-1": "t*"}
    assert delays({"regions": regions, "round_trips": public / "aws-round-trips.csv"})["s1", "t1"] == 151


@pytest.mark.parametrize("example", ["regions", "radio", "partition"])
def test_example_solves(example):
    assert rot_net.negotiate(example, runtime="virtual").value == near(PAPER)


def event(**row):
    return {"events": [{"at": "1s", "action": "crash", "node": "s1"} | row]}


@pytest.mark.parametrize(
    ("network", "said"),
    [
        (event(node="t22"), 'events, entry 1: unknown node or region "t22". Did you mean "t2"'),
        (event(at="-1s"), "entry 1, at: -1s is negative"),
        (event(at="3 fortnights"), '"fortnights" is not a unit'),
        (event(action="crush"), 'Did you mean "crash"'),
        (event(action="pause"), "pause needs a length"),
        (event(loss="5%"), "takes no fault settings"),
        ({"delay": 20}, "network.delay: 20 has no unit"),
        ({"loss": 10}, "outside 0–100%. Did you mean 10%"),
        ({"dealy": "1ms"}, 'Did you mean "delay"'),
        ({"links": [{"between": ["s1", "s2"], "loss": 0.1}]}, "no link joins these"),
        ({"regions": {"a": "s1", "b": "s*"}}, '"s1" is in a already'),
        ({"events": [*event(action="leave")["events"], *event(at="2s", action="restart")["events"]]}, "left for good"),
    ],
)
def test_bad_network_is_refused_before_anything_starts(network, said):
    with pytest.raises(rot_net.InputError) as refusal:
        rot_net.negotiate("paper", network=network)
    assert said in str(refusal.value)


def test_event_cannot_split_a_grouped_service():
    with pytest.raises(rot_net.InputError, match='"s1" shares the service "sources:1"'):
        rot_net.negotiate("paper", network=event(), services=3)
