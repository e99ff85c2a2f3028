"""An observer need not use our routes, so the service itself must refuse."""

import pytest

from rot_net.service.remote import ControlPolicy
from rot_net.service.reports import Orders

EVERY_ORDER = Orders(
    generation=3,
    seconds=1.5,
    stop=True,
    resend=True,
    dismiss=True,
    addresses={"t1": "127.0.0.1:1"},
    faults={"t1": {"loss": 1.0}},
    lies=[(0.0, 9.0, "inflate", 3.0)],
    show_record=True,
    evicted=["t1"],
    give_up=(0, ["t1"]),
)


def test_service_that_does_not_obey_takes_only_the_word_to_start_and_to_send_its_share_again():
    assert ControlPolicy(False, print).admit(EVERY_ORDER) == Orders(seconds=1.5, resend=True)


def test_service_that_obeys_still_takes_no_address_and_no_dismissal():
    admitted = ControlPolicy(True, print).admit(EVERY_ORDER)
    assert (admitted.lies, admitted.addresses, admitted.dismiss) == (EVERY_ORDER.lies, {}, False)


@pytest.mark.parametrize(("obeys", "word"), [(True, "obeyed"), (False, "refused")])
def test_each_order_is_logged_once(obeys, word):
    log = []
    obedience = ControlPolicy(obeys, log.append)
    obedience.admit(EVERY_ORDER)
    obedience.admit(EVERY_ORDER)
    assert [line.split()[0] for line in log] == [word] * 7
