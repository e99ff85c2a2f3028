"""Methods that own their messages, and the three examples of them."""

import shutil
import struct
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import rot_net
from rot_net.prepare.flags import by_node
from rot_net.protocol.peers import agent_peer
from tests.helpers import PAPER, ROOT, cli_json, simulate

EXAMPLES = ROOT / "examples"
EVENT_TRIGGERED = EXAMPLES / "event_triggered.py"
ONE_EDGE = rot_net.Problem(source_utility=[[2.0]], source_max=[3])
NUMBER = struct.Struct("<I")


class Idle(rot_net.Agent):
    """It ships nothing, so the run lasts as long as it may."""

    def offer(self):
        nothing = np.zeros(len(self.data.node))
        return (nothing, nothing) if self.data.role == "source" else nothing


def method_of(source=Idle, target=Idle):
    return type("Agents", (rot_net.Method,), {"source": source, "target": target})


def counted(count, reliable, padding=b"", **options):
    """The source sends numbers, one each millisecond. Returns the result, and each number that came with its age."""
    heard = []

    class Source(Idle):
        sent = 0

        def start(self):
            self.timer()

        def timer(self):
            self.send(*self.peers, NUMBER.pack(self.sent) + padding, reliable=reliable)
            self.sent += 1
            if self.sent < count:
                self.set_timer(0.001)

    class Target(Idle):
        def receive(self, peer, payload, age):
            assert payload[NUMBER.size :] == padding
            heard.append((NUMBER.unpack_from(payload)[0], age))

    options = {"max_rounds": 150, "delay": "20ms"} | options
    return simulate(ONE_EDGE, method=method_of(Source, Target), **options), heard


def test_an_unreliable_message_is_lost_doubled_and_late_as_its_link_says():
    result, heard = counted(1000, reliable=False, jitter="5ms", loss="20%", duplicate="10%")
    numbers = [number for number, _ in heard]
    assert len(set(numbers)) == pytest.approx(800, abs=50)
    assert len(numbers) - len(set(numbers)) == pytest.approx(80, abs=35)
    assert numbers != sorted(numbers)
    assert np.median([age for _, age in heard]) == pytest.approx(0.02, abs=0.001)
    assert result.messages["payload_bytes"] == 1000 * NUMBER.size


@pytest.mark.parametrize("padding", [b"", b"x" * 4000])
def test_reliable_messages_arrive_once_each_and_in_order(padding):
    result, heard = counted(30, True, padding, jitter="5ms", loss="20%", duplicate="10%", max_rounds=400)
    assert [number for number, _ in heard] == list(range(30))
    assert max(age for _, age in heard) > 0.04  # A retransmitted message is as old as its first copy.
    assert result.messages["payload_bytes"] == 30 * (NUMBER.size + len(padding))


def test_a_message_that_comes_before_the_start_is_kept():
    _, heard = counted(3, reliable=False, jitter="19ms", seed=1)
    assert sorted(number for number, _ in heard) == [0, 1, 2]


def test_age_between_hosts_does_not_depend_on_their_clocks():
    link = SimpleNamespace(recovery=SimpleNamespace(round_trip=SimpleNamespace(smoothed=0.04)))
    for their_clock in (5.0, 9e6):
        packet = SimpleNamespace(sent=their_clock)
        sent = agent_peer._sent_by_our_clock(link, packet, their_clock - 0.1, now=1000.0)
        assert 1000.0 - sent == pytest.approx(0.12)


def test_a_slow_agent_sends_no_faster_than_it_steps():
    _, heard = counted(1000, reliable=False, compute="50ms", max_rounds=50)
    assert 15 <= len(heard) <= 30
    assert np.median([age for _, age in heard]) == pytest.approx(0.07, abs=0.001)


def test_agents_that_answer_each_other_at_once_do_not_stop_the_clock():
    class Echo(Idle):
        def start(self):
            self.send(*self.peers, b"")

        def receive(self, peer, payload, age):
            self.send(peer, payload)

    assert simulate(ONE_EDGE, method=method_of(Echo, Echo), max_rounds=20).status == "not_converged"


def flood(agent):
    for _ in range(10**6):
        agent.send(*agent.peers, b"")


@pytest.mark.parametrize(
    ("act", "told"),
    [
        (lambda agent: 1 / 0, "ZeroDivisionError"),
        (lambda agent: agent.send("nobody", b""), "not among this agent's peers"),
        (lambda agent: agent.send(*agent.peers, np.zeros(1)), "use .tobytes()"),
        (lambda agent: agent.send(*agent.peers, bytes(4113)), "may have 4,112 bytes"),
        (lambda agent: agent.set_timer(float("nan")), "from 0 up"),
        (lambda agent: agent.attack([]), "only a target"),
        (flood, "10,000 messages already wait"),
    ],
)
def test_an_agents_error_ends_the_run_with_its_traceback(act, told):
    class Source(Idle):
        def start(self):
            act(self)

    result = simulate(ONE_EDGE, method=method_of(Source))
    assert result.status == "failed"
    assert told in result.reason
    assert __file__ in result.reason


def test_the_rate_is_limited(monkeypatch):
    monkeypatch.setattr(agent_peer, "MOST_PER_SECOND", 100)
    result, _ = counted(200, reliable=False)
    assert (result.status, "at most 100 messages in a second" in result.reason) == ("failed", True)


def test_what_agents_cannot_do_is_refused_by_name():
    with pytest.raises(rot_net.InputError, match="needs a network and a clock"):
        rot_net.solve("paper", method=EVENT_TRIGGERED)
    with pytest.raises(rot_net.InputError, match="a hub has two steps under one name"):
        simulate("depots", method=EVENT_TRIGGERED)
    with pytest.raises(rot_net.InputError, match="rewrites proposals"):
        simulate(method=EVENT_TRIGGERED, events=[{"at": "0s", "action": "lie", "node": "t1", "how": "noise"}])
    with pytest.raises(rot_net.InputError, match=r"needs `target`, a subclass of rot_net\.Agent"):
        simulate(method=method_of(target=rot_net.TargetStep))


async def awaits(self, *_):
    pass


def yields(self, *_):
    yield


async def awaits_and_yields(self, *_):
    yield


@pytest.mark.parametrize("name", ["start", "receive", "timer", "offer"])
@pytest.mark.parametrize("function", [awaits, yields, awaits_and_yields])
def test_a_method_whose_body_a_call_would_not_run_is_refused(name, function):
    target = type("Lazy", (Idle,), {name: function})
    with pytest.raises(rot_net.InputError, match=rf"Lazy\.{name} must be a plain `def`"):
        simulate(ONE_EDGE, method=method_of(target=target), max_rounds=5)


def test_a_parameter_that_is_given_twice_is_noted(caplog):
    assert by_node(["step=1", "decay=3", "step=2", "decay=3"], "--param", "step=1") == {"step": "2", "decay": "3"}
    assert caplog.messages == ['--param: "step" is given more than once, so 2 replaces 1.']


def test_the_auction_refuses_a_source_with_more_than_one_unit():
    problem = rot_net.Problem([[4, 6], [5, 3]], supply=[30, 40], demand=[25, 35])
    result = simulate(problem, method=EXAMPLES / "auction.py", max_rounds=20)
    assert result.status == "failed"
    assert "each source needs a max of 1" in result.reason


def test_a_steps_payload_is_its_numbers_whatever_the_loss():
    clean, lossy = (simulate(ONE_EDGE, method="paper", max_rounds=1, loss=loss) for loss in (0, 0.3))
    assert clean.messages["payload_bytes"] == lossy.messages["payload_bytes"] == 16


@pytest.mark.moderate
def test_event_triggered_certifies_the_paper_through_loss_and_a_restart():
    crash = {"at": "0.5s", "action": "crash", "node": "s1", "for": "0.2s"}
    result = simulate(method=EVENT_TRIGGERED, events=[crash], loss="10%", tol=1e-4)
    assert (result.status, result.value) == ("solved", pytest.approx(PAPER, rel=1e-4))
    assert rot_net.verify("paper", result).ok


@pytest.mark.slow
def test_event_triggered_sends_under_half_of_everything():
    sparing, eager = (simulate(method=EVENT_TRIGGERED, tol=1e-4, parameters={"eager": one}) for one in (False, True))
    assert sparing.status == eager.status == "solved"
    assert sparing.messages["payload_bytes"] < eager.messages["payload_bytes"] / 2


@pytest.mark.slow
def test_event_triggered_runs_across_processes_from_anywhere(tmp_path):
    copy = shutil.copy(EVENT_TRIGGERED, tmp_path)
    found = cli_json("run", "paper", "--method", copy, "--loss", "10%", "--tol", "1e-4")
    assert (found["status"], found["value"]) == ("solved", pytest.approx(PAPER, rel=1e-4))


@pytest.mark.parametrize("size", [4, pytest.param(20, marks=pytest.mark.slow)])
def test_the_auction_is_optimal_under_delay_and_loss(size):
    cost = np.random.default_rng(size).integers(1, 100, (size, size))
    problem = rot_net.Problem(cost, supply=1, demand=1)
    result = simulate(problem, method=EXAMPLES / "auction.py", delay="20ms", jitter="5ms", loss="10%")
    assert (result.status, result.value) == ("solved", pytest.approx(cost[linear_sum_assignment(cost)].sum()))


@pytest.mark.parametrize("name", ["event_triggered", "auction", "sinkhorn"])
def test_an_example_is_short_and_uses_public_names_only(name):
    text = (EXAMPLES / f"{name}.py").read_text()
    assert len(text.splitlines()) <= 100
    assert "from rot_net" not in text
    assert "._" not in text.replace(".__", "")


def test_a_run_says_that_an_agents_pacing_is_free(caplog):
    with caplog.at_level("INFO", "rot_net"):
        result = simulate(ONE_EDGE, method=method_of(), pacing="lockstep", max_rounds=1)
    assert (result.options["pacing"], "so the pacing is free" in caplog.text) == ("free", True)
