"""Moving to a new agreement: scripted steps of one party, and the soak of whole networks."""

import pytest

from rot_net.protocol.reconfiguration import (
    Announce,
    Commit,
    PartnerStatus,
    Proposal,
    Readiness,
    Reconfiguration,
    Withdraw,
)
from rot_net.studies.agreement_soak import agreement_trial
from tests.helpers import cli

FULL_REACH = 5
PATIENCE = 30


def having_saved(parties=("us", "them"), still_met=("them",), fits=True):
    machine = Reconfiguration("us", FULL_REACH, PATIENCE)
    machine.propose(Proposal("new", parties, still_met))
    machine.set_data_fits(fits)
    return machine


def heard(fingerprint="", reach=0, disagrees=False, silence=0):
    return {"them": PartnerStatus(Readiness(fingerprint, reach), disagrees, silence)}


def announces(reach):
    return [Announce(Readiness("new", reach))]


def test_party_announces_its_decision_before_it_commits():
    machine = having_saved()
    assert machine.step(heard("new", 3)) == announces(4)
    assert machine.step(heard("new", 4)) == announces(FULL_REACH)
    assert machine.step(heard("new", 4)) == [Commit()]


def test_partner_counts_only_if_it_stays_and_has_saved_the_same_agreement():
    assert having_saved().step(heard("other", FULL_REACH)) == announces(1)
    assert having_saved(parties=["us"]).step(heard("other", FULL_REACH)) == announces(FULL_REACH)


def test_party_whose_data_does_not_fit_or_that_has_retracted_is_not_ready():
    retracted = having_saved()
    retracted.retract()
    retracted.set_data_fits(True)
    for machine in (having_saved(fits=False), retracted):
        assert machine.step(heard("new", FULL_REACH, disagrees=True)) == [Announce(Readiness())]


def test_silent_partner_is_followed_only_after_the_patience_and_if_they_would_not_meet():
    assert having_saved().step(heard("new", 1, silence=PATIENCE + 1)) == announces(2)
    assert having_saved(still_met=[]).step(heard("new", 1, silence=PATIENCE - 1)) == announces(2)
    assert having_saved(still_met=[]).step(heard("new", 1, silence=PATIENCE + 1)) == announces(FULL_REACH)


def test_party_that_is_left_out_withdraws_once_its_partner_has_decided():
    machine = having_saved(parties=["them"], still_met=[])
    assert machine.step(heard("new", FULL_REACH - 1)) == [Announce(Readiness())]
    assert machine.step(heard("new", FULL_REACH)) == [Withdraw()]


def failures():
    return [failure for seed in range(40) if (failure := agreement_trial(seed))]


def test_all_move_on_and_none_too_soon():
    assert failures() == []


@pytest.mark.parametrize(
    ("method", "broken", "found"),
    [
        ("_reach", lambda self, _: self._full_reach, "before every party had saved"),
        ("_has_one_moved_on", lambda *_: False, "never moved on"),
    ],
)
@pytest.mark.moderate
def test_soak_finds_a_broken_protocol(monkeypatch, method, broken, found):
    monkeypatch.setattr(Reconfiguration, method, broken)
    assert any(found in (agreement_trial(seed) or "") for seed in range(40))


@pytest.mark.moderate
def test_command_soaks_agreements():
    done = cli("soak", "--agreements", "--runs", 3)
    assert (done.returncode, done.stdout) == (0, "3 schedules, 0 wrong\n")
    assert cli("soak", "--agreements", "--liars").returncode == 2
