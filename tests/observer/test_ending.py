"""What keeps the observer from taking the services' word, and a service from keeping a record that it must not show."""

from dataclasses import replace

import pytest

from rot_net.audit.result import Status
from rot_net.audit.tally import Action
from rot_net.files.formats.topology import Topology
from rot_net.hooks import Hooks
from rot_net.model.privacy import with_privacy
from rot_net.observer.ending import conclude
from rot_net.prepare.config import RunConfig
from rot_net.prepare.services import prepare
from rot_net.runtimes.virtual import Simulation
from rot_net.service.core import ServiceCore
from tests.helpers import game_of

GAME = game_of("paper")


def prepared(game=GAME, **launch):
    return prepare(Topology(game), RunConfig(runtime="virtual", **launch))


@pytest.fixture(scope="module")
def observer():
    """At the end of an honest run."""
    simulation = Simulation(prepared(), Hooks())
    assert simulation.run().status == "solved"
    return simulation.observer


def ending(observer, game, **changes):
    gathered = replace(observer._gather(set()), **changes)
    return conclude(gathered, observer.details(), GAME.layout, observer.config.settings, game)


def test_run_with_an_ordered_lie_is_solved_only_if_it_can_be_verified(observer):
    assert ending(observer, None).status == "solved"
    assert ending(observer, GAME, made_to_lie=["t1"]).status == "solved"
    assert ending(observer, None, made_to_lie=["t1"]).status == "disputed"


def test_proven_lie_outweighs_the_services_verdicts(observer):
    assert ending(observer, GAME, cut_short=(Status.DISPUTED, "t1 lied.")).status == "disputed"


def test_claim_that_no_plan_exists_is_checked(observer):
    reports = {
        name: replace(report, verdict=report.verdict._replace(action=Action.INFEASIBLE))
        for name, report in observer._gather(set()).reports.items()
    }
    outcome = ending(observer, GAME, reports=reports)
    assert (outcome.status, outcome.reason) == ("disputed", "The services say that no plan exists, but one does.")


def keeps_a_record(config):
    core = ServiceCore(replace(config, record_bytes=1000), 1, carry=print)
    core.start(1.0)
    return bool(core.peer.recording.events)


def test_service_keeps_no_record_if_it_refuses_orders_or_adds_noise(tmp_path):
    config = prepared().configs["s1"]
    private = prepared(with_privacy(GAME, 5, 2), noise_seed=1).configs["s1"]
    assert keeps_a_record(config)
    assert not keeps_a_record(replace(config, obeys=False))
    assert not keeps_a_record(replace(private, noise_folder=tmp_path))
