"""Python takes all that the command takes, and means the same by it."""

import inspect

import pytest
import typer

import rot_net
from rot_net.cli.main import app
from rot_net.prepare.config import PYTHON_OPTIONS
from tests.helpers import cli_json, simulate

PRESENTATION = {"json", "out", "watch", "port"}
PROBLEM = {"topology", "column", "attack", "report_noise", "attack_cost", "attack_thresholds", "no_attack"}
PROBLEM |= {"fairness"}  # Problem.with_fairness
PROBLEM |= {"attack_total"}  # It sets the attacker, as --attack does.
PROBLEM |= {*inspect.signature(rot_net.load).parameters, *inspect.signature(rot_net.Problem.with_attack).parameters}


def options_of(command):
    return {option.name for option in typer.main.get_command(app).commands[command].params} - PRESENTATION - PROBLEM


def test_each_flag_is_an_argument():
    assert options_of("run") == set(PYTHON_OPTIONS) - {"network", "faults"}
    assert options_of("solve") == set(inspect.signature(rot_net.solve).parameters) - {"problem"}


@pytest.mark.moderate
def test_same_options_give_the_same_run():
    options = {"delay": "5ms", "jitter": "2ms", "distribution": "normal", "loss": "5%", "burst": "2", "rate": "1mbit"}
    options |= {"duplicate": "9%", "reorder": "3%", "corrupt": "1%", "seed": 4, "services": 4, "max_rounds": 9}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    command = cli_json("run", "paper", "--runtime", "virtual", *flags, status=1)
    result = simulate(**options)
    assert (result.seconds, result.messages, result.rows) == (command["seconds"], command["messages"], command["plan"])


def test_link_trace_is_read_and_recorded(tmp_path):
    (tmp_path / "link.csv").write_text("time,delay\n0s,5ms\n0.1s,40ms\n")
    result = simulate(link_trace=tmp_path / "link.csv", max_rounds=2)
    assert [row["delay"] for row in result.options["faults"]["trace"]] == ["5ms", "40ms"]


@pytest.mark.parametrize("name", ["holds_topology", "lsos"])
def test_other_arguments_are_refused(name):
    with pytest.raises(TypeError, match=name):
        simulate(**{name: False})
