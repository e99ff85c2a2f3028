import pytest

import rot_net
from tests.helpers import CASES, PAPER, near, simulate


@pytest.fixture
def simulator():
    """It is under way."""
    started = rot_net.Simulator("paper", delay="10ms", patience="5s")
    assert started.run_until(lambda: started.services["t2"].rounds == 10)
    return started


def test_stepping_changes_nothing():
    options = {"delay": 0.01, "loss": 0.2, "seed": 4}
    stepped = rot_net.Simulator("paper", **options)
    stepped.run_for("250ms")
    assert stepped.seconds == pytest.approx(0.25)
    assert stepped.run_until(lambda: len(stepped.history) == 4)
    assert not stepped.run_until(lambda: False)
    result = stepped.finish()
    whole = simulate(**options)
    assert (result.status, result.history, result.messages) == ("solved", whole.history, whole.messages)
    assert result.amounts.tolist() == whole.amounts.tolist()
    assert stepped.finish() is result


def test_partition_holds_up_the_rounds_until_it_heals(simulator):
    simulator.partition("s1", "t2")
    simulator.run_for(2)
    assert simulator.services["t2"].rounds <= 12
    simulator.heal("s1")
    result = simulator.finish()
    assert (result.status, result.value) == ("solved", near(PAPER))
    assert [event["text"] for event in result.events] == ["partition s1 ↔ t2", "heal s1"]


def test_restarted_service_rejoins_and_keeps_its_faults(simulator):
    simulator.set_faults("t2", loss="30%")
    simulator.crash("t2")
    simulator.run_for("1s")
    assert simulator.services["t2"].state == "down"
    simulator.restart("t2")
    result = simulator.finish()
    assert (result.status, result.value) == ("solved", near(PAPER))
    assert all(bool(link["dropped"]) == ("t2" in (link["from"], link["to"])) for link in result.links)


def test_service_that_stays_down_is_unreachable(simulator):
    simulator.crash("t2")
    result = simulator.finish()
    assert (result.status, "t2" in result.reason) == ("unreachable", True)


def test_stopped_run_has_its_best_plan_and_takes_no_more_faults(simulator):
    assert simulator.run_until(lambda: len(simulator.history) == 2)
    result = simulator.stop()
    assert (result.status, result.value <= PAPER) == ("interrupted", True)
    with pytest.raises(rot_net.InputError, match="the run ended"):
        simulator.crash("t2")


def test_bad_input_is_refused(simulator):
    with pytest.raises(rot_net.InputError, match='unknown service "t9"'):
        simulator.crash("t9")
    with pytest.raises(rot_net.InputError, match='unknown neighbour "s2"'):
        simulator.partition("s1", "s2")
    with pytest.raises(TypeError, match='unknown fault "tol"'):
        simulator.set_faults("s1", tol=1)
    with pytest.raises(rot_net.InputError, match="no plan"):
        rot_net.Simulator(CASES / "short-supply.toml")
