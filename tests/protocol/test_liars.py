from dataclasses import replace

import pytest

import rot_net
from rot_net.audit.tally import Action
from rot_net.files.formats.topology import Topology
from rot_net.hooks import Hooks
from rot_net.methods.plugin import Plugin
from rot_net.network.scenario import read_scenario
from rot_net.prepare.config import RunConfig
from rot_net.protocol.byzantine.liars import LIES
from rot_net.runtimes import run
from tests.helpers import PAPER, ROOT, cli_json, game_of, near, problem_of, simulate, within_maximums

GAME = game_of("paper")
NETWORK = {"delay": "20ms", "loss": "5%"}


def lies(**how_by_node):
    return [{"at": "100ms", "action": "lie", "node": node, "how": how} for node, how in how_by_node.items()]


def check_safety(result, liars):
    assert set(result.accused) <= liars
    assert within_maximums(GAME, result.amounts)
    assert result.status in ("solved", "disputed")
    if result.status == "solved":
        left = result.losses.left_of(GAME, result.services)
        assert result.value == near(rot_net.solve(problem_of(left), method="conic").value)
        assert set(result.lost) <= set(result.accused)


@pytest.mark.parametrize("on_lost", ["unreachable", "replan"])
@pytest.mark.parametrize("how", LIES)
@pytest.mark.parametrize("liar", ["t3", "t5", "s1", "attacker:t2"])
@pytest.mark.moderate
def test_liar_is_named_and_never_makes_a_wrong_solved(liar, how, on_lost):
    result = simulate(events=lies(**{liar: how}), network=NETWORK, on_lost=on_lost)
    check_safety(result, {liar})
    if liar.startswith("attacker"):  # It has no tally to pad.
        assert (result.status, result.lost, result.accused) == ("solved", [], [liar] * (how != "false-tally"))
    else:
        assert (result.status, result.accused) == ("solved" if on_lost == "replan" else "disputed", [liar])
        assert (result.evidence[0]["kind"], result.seconds < 30) == ("data", True)


@pytest.mark.parametrize("pacing", ["lockstep", "free"])
@pytest.mark.parametrize(
    "both",
    [
        {"s1": "false-tally", "t3": "false-verdict"},
        {"t3": "inflate", "t5": "false-tally"},
        {"t2": "noise", "attacker:t2": "noise"},
    ],
)
@pytest.mark.moderate
def test_two_liars_together_do_no_better(both, pacing):
    result = simulate(events=lies(**both), network=NETWORK, on_lost="replan", pacing=pacing)
    check_safety(result, set(both))
    assert result.accused


def unobserved(liar, node, **settings):
    """With an observer that holds no topology, and so only gathers what the services say."""
    config = RunConfig(runtime="virtual", liars={node: Plugin("liar", liar)}, holds_topology=False, **settings)
    return run.negotiate(Topology(GAME, read_scenario({"delay": "1ms"})), config, Hooks())


def tampering(kind, **fields):
    class Tamperer(rot_net.Liar):
        def rewrite(self, message):
            if message.kind == kind:
                for name, value in fields.items():
                    message[name] = value
                if not fields:
                    message.values[:] = 1e300
            return message

    return Tamperer


@pytest.mark.parametrize(
    "liar",
    [
        tampering("verdict", action=Action.SOLVED, value=1e9, bound=1e9, scale=1e30, violation=0),
        tampering("verdict", action=Action.STALLED),
        tampering("verdict", eta=1e-200),
        tampering("verdict", next_rounds=1e15),
        tampering("verdict", action=7.5),
        tampering("verdict", scale=0),
        tampering("tally", moved_price=-1),
        tampering("tally", utility=float("nan")),
        *map(tampering, ("wave", "proposal", "declaration")),
    ],
)
def test_honest_nodes_refuse_bad_figures_by_themselves_and_name_only_the_link(liar):
    outcome = unobserved(liar, "s1")
    assert (outcome.status, outcome.accused) == ("disputed", [])
    assert all(row["kind"] == "link" and ("s1" in row["link"] or row["relayed"]) for row in outcome.evidence)
    assert any("s1" in row["link"] for row in outcome.evidence)


def test_padded_tally_is_not_solved_even_where_nobody_holds_the_topology():
    outcome = unobserved(LIES["false-tally"], "t3")
    assert (outcome.status, outcome.value) == ("disputed", None)


def test_source_refuses_a_plan_beyond_its_offer():
    class Greedy(rot_net.Liar):
        def rewrite(self, message):
            return replace(message, values=message.values + 9) if message.kind == "plan" else message

    outcome = unobserved(Greedy, "t3")
    assert (outcome.status, "had not been offered" in outcome.reason) == ("disputed", True)


def test_neighbour_that_is_alive_but_says_nothing_is_not_waited_for_for_ever():
    class Mute(rot_net.Liar):
        def rewrite(self, message):
            return None if message.kind == "tally" else message

    assert unobserved(Mute, "t3").status == "disputed"


@pytest.mark.parametrize("runtime", ["local", pytest.param("processes", marks=pytest.mark.slow)])
@pytest.mark.moderate
def test_own_liar_is_put_out_over_real_sockets(runtime):
    liar = f"s1={ROOT / 'examples/own_liar.py'}"
    result = cli_json("run", "paper", "--liar", liar, "--delay", "1ms", "--on-lost", "replan", "--runtime", runtime)
    assert (result["status"], result["accused"], result["lost"]) == ("solved", ["s1"], ["s1"])
    assert result["value"] < PAPER
    assert "declaration" in result["evidence"][0]["what"]


def test_liar_that_raises_ends_the_run_with_its_traceback():
    class Broken(rot_net.Liar):
        def rewrite(self, message):
            return 1 / 0

    result = simulate(liars={"t3": Broken})
    assert (result.status, "return 1 / 0" in result.reason) == ("failed", True)


@pytest.mark.parametrize(
    ("event", "said"),
    [({}, 'needs "how"'), ({"how": "nois"}, 'Did you mean "noise"'), ({"how": "noise", "by": 2}, '"by" goes with')],
)
def test_bad_lie_is_refused(event, said):
    with pytest.raises(rot_net.InputError, match=said):
        simulate(events=[{"at": "0s", "action": "lie", "node": "t3"} | event])


@pytest.mark.parametrize("runtime", ["virtual", "local"])
@pytest.mark.parametrize("event", [{"action": "lie", "how": "false-tally"}, {"action": "leave"}])
def test_rest_that_has_no_plan_is_told_so_soon(event, runtime):
    problem = rot_net.Problem([[1, 900], [700, 2]], supply=[9.99, 5], demand=[5, 5])
    network = {"delay": "1ms", "events": [{"at": "0s", "node": "s2", **event}]}
    result = rot_net.negotiate(problem, runtime=runtime, network=network, on_lost="replan", patience=2)
    assert (result.status, result.lost, result.rounds < 2000) == ("infeasible", ["s2"], True)
    assert result.reason.startswith("No plan exists without s2: t1 and t2 need at least 10")
    assert rot_net.verify(problem, result).ok
