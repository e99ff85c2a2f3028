"""Which of the observer's orders a service that runs by itself takes. Its operator sees every one in the log."""

from collections.abc import Callable
from dataclasses import replace

from rot_net.service.reports import Orders

# Every order that changes what a service sends or who its partners are, or that asks for its record.
_ORDERS = {
    "generation": "start the run again",
    "stop": "stop",
    "faults": "change the faults on its links",
    "lies": "lie",
    "show_record": "hand over its record",
    "evicted": "evict",
    "give_up": "give up partners",
    "version": "take an update of its data",
}
_NO_ORDERS = Orders()
_LONGEST_DETAIL = 200


class ControlPolicy:
    def __init__(self, obeys: bool, log: Callable[[str], None]) -> None:
        self._obeys = obeys
        self._log = log
        self._last = _NO_ORDERS

    def admit(self, orders: Orders) -> Orders:
        """The part of these orders to act on.

        Any service takes the word to start, and sends its share of the plan again if that was lost. None takes its
        neighbours' addresses from the observer, or lets it end the process.
        """
        self._log_changes(orders)
        if self._obeys:
            return replace(orders, addresses={}, dismiss=False)
        return Orders(seconds=orders.seconds, resend=bool(orders.resend))

    def _log_changes(self, orders: Orders) -> None:
        """The observer repeats its orders, so only news is logged."""
        for key, words in _ORDERS.items():
            given = getattr(orders, key)
            if given not in (getattr(self._last, key), getattr(_NO_ORDERS, key)):
                detail = "" if isinstance(given, int) else f": {str(given)[:_LONGEST_DETAIL]}"
                self._log(f"{'obeyed' if self._obeys else 'refused'} the observer's order to {words}{detail}")
        self._last = orders
