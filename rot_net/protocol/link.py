"""One end of a link: an ordered, reliable stream over packets that may be lost, doubled or reordered.

A message is repeated until it is acknowledged, and the answer to it normally does that. It is
acknowledged only once the script has taken it, so a message of the wrong length cannot use up its place.

Waiting out a timeout would cost several round trips for each loss. So a link that has seen loss repeats
eagerly, up to eight times a round trip; one that has not waits for two. Both back off while the peer is
silent, and an idle link sends pings so that silence means something.
"""

from collections import deque

from rot_net.protocol.wire import Payload

WINDOW = 64  # messages that may wait for their turn
REPEAT_BYTES_PER_SECOND = 20e6  # a large message is repeated no faster than this
SHORTEST_REPEAT = 0.001


class Link:
    __slots__ = (
        "delay_sum",
        "due",
        "echo",
        "heard",
        "highest_serial",
        "incarnation",
        "loss",
        "number",
        "parked",
        "patience",
        "received",
        "reported_loss",
        "round_trip",
        "seen",
        "sent",
        "serial",
        "span",
        "spoke",
        "taken",
        "tick_serial",
        "ticked",
        "unacked",
    )

    def __init__(self, number: int, patience: float) -> None:
        self.number, self.patience = number, patience
        self.incarnation = 0  # the peer's; 0 until it is first heard
        self.heard = self.ticked = self.spoke = self.due = 0.0
        self.serial = 0  # packets sent, repeats and pings included
        self.round_trip = 0.0  # smoothed; 0 until measured
        self.echo = 0.0  # the peer's clock minus ours, less the delay, as of its last packet
        self.loss = self.reported_loss = 0  # towards us and towards the peer, out of 255
        self.received, self.delay_sum = 0, 0.0
        self.unacked: deque[tuple[int, int, Payload]] = deque()
        self.parked: dict[int, tuple[int, Payload]] = {}
        self.meet(0)
        self.reset()

    def meet(self, incarnation: int) -> None:
        """The peer has started, or started again, and counts its packets from 1."""
        self.incarnation = incarnation
        self.highest_serial = self.tick_serial = 0
        self.seen = self.span = 0.0

    def reset(self) -> None:
        """Begin a new stream, for a new epoch."""
        self.sent = self.taken = 0
        self.unacked.clear()
        self.parked.clear()

    def note(self, serial: int, sent: float, echo: float, now: float) -> None:
        """Learn the loss and the round trip from a packet's header."""
        self.heard = now
        self.received += 1
        self.delay_sum += now - sent
        self.seen += 1
        if serial > self.highest_serial:
            self.span += serial - self.highest_serial if self.highest_serial else 1
            self.highest_serial, self.echo = serial, sent - now
            if self.span > 400:
                self.seen, self.span = self.seen / 2, self.span / 2
            if echo and 0 <= (sample := now - echo) < self.patience:
                self.round_trip += (sample - self.round_trip) / 8 if self.round_trip else sample
        self.loss = int(255 * (1 - self.seen / self.span)) if self.seen < self.span else 0

    def pause(self, now: float) -> float:
        """How long to wait before the next repeat or ping."""
        loss = (self.loss if self.loss > self.reported_loss else self.reported_loss) / 255
        silence, patience = now - self.heard, self.patience
        if not self.unacked:
            return silence / 64 if silence > patience / 5 else patience * (1.02 - loss) / 20
        if loss and self.round_trip:
            wait, least = self.round_trip / (1.5 + 15 * loss if loss < 0.43 else 8), SHORTEST_REPEAT
        else:
            wait, least = 2 * self.round_trip, patience / 200
        wait = (wait if wait > least else least) + len(self.unacked[0][2]) / REPEAT_BYTES_PER_SECOND
        backed_off = (silence if silence < patience else patience) / 64
        return wait if wait > backed_off else backed_off
