"""The two halves of a link's ordered stream: pieces that wait to be acknowledged, and pieces that wait for a gap."""

from collections import deque

from msgspec import Struct

from rot_net.protocol.links.wire import MORE, OVERHEAD, PIECE_HEADER, SMALL_PACKET, BadPacket, Payload, Piece, Rejection

AHEAD = 32  # pieces that may wait for an earlier one
SMALLEST_PIECE = 512  # bytes
LARGEST_PIECE = 1 << 20
PIECES_PER_WINDOW = 8
SMALL_MESSAGE = SMALL_PACKET - OVERHEAD - PIECE_HEADER.size  # bytes: the longest that fits a datagram
INITIAL_WINDOW = PIECES_PER_WINDOW * SMALLEST_PIECE


class InFlight(Struct, gc=False):
    """A piece that has been sent, and not yet acknowledged."""

    piece: Piece
    is_part: bool  # Its message has other pieces.
    is_bulk: bool  # Its message does not fit a datagram.
    time: float = 0.0  # of its latest copy
    serial: int = 0  # of the packet that held that copy


class SendQueue:
    """Cuts messages into pieces, and keeps each until it is acknowledged. The window limits the bytes in flight."""

    __slots__ = ("_is_bulk", "_next_sequence", "bytes_in_flight", "flight", "waiting", "window")

    def __init__(self) -> None:
        self.window = float(INITIAL_WINDOW)
        self.waiting: deque[tuple[int, Payload, bool]] = deque()  # a kind, a payload, and whether it is only the rest
        self.flight: dict[int, InFlight] = {}  # by sequence number, oldest first
        self.bytes_in_flight = 0
        self._next_sequence = 0
        self._is_bulk = False  # of the message that is being cut

    def clear(self) -> None:
        """Start a new stream. The window stays, since the path is the same."""
        self.waiting.clear()
        self.flight.clear()
        self.bytes_in_flight = 0
        self._next_sequence = 0

    @property
    def piece_size(self) -> int:
        return max(int(self.window) // PIECES_PER_WINDOW, SMALLEST_PIECE)

    def launch_next(self, piece_size: int) -> InFlight:
        """Put the first waiting message in flight, or as much of it as a piece holds."""
        kind, payload, is_part = self.waiting.popleft()
        if not is_part:
            self._is_bulk = len(payload) > SMALL_MESSAGE
        if len(payload) > piece_size:
            whole = memoryview(payload)
            self.waiting.appendleft((kind, whole[piece_size:], True))
            payload = whole[:piece_size]
            kind |= MORE
            is_part = True
        sequence = self._next_sequence
        launched = self.flight[sequence] = InFlight(Piece(sequence, kind, payload), is_part, self._is_bulk)
        self._next_sequence = sequence + 1
        self.bytes_in_flight += len(payload)
        return launched

    def has_room(self, share: float) -> bool:
        """`share` is how much of the window may be used."""
        if not self.flight:
            return True
        oldest = next(iter(self.flight))
        return self.bytes_in_flight < share * self.window and self._next_sequence - oldest < AHEAD

    def acknowledge(self, ack: int, later_acks: int, widest_window: float) -> bool:
        """All before `ack` has arrived, and piece ack + 1 + i has if bit i is set. Returns whether that is news."""
        flight = self.flight
        before = len(flight)
        for sequence in tuple(flight):
            if sequence < ack or (sequence > ack and later_acks >> (sequence - ack - 1) & 1):
                arrived = flight.pop(sequence)
                size = len(arrived.piece.payload)
                self.bytes_in_flight -= size
                if arrived.is_part:
                    grown = min(self.window + size, widest_window, PIECES_PER_WINDOW * LARGEST_PIECE)
                    self.window = max(grown, INITIAL_WINDOW / 2)
        return len(flight) < before


class Reassembler:
    """Puts pieces in order, and joins them into messages. `expected` and `later_acks` are the acknowledgement."""

    __slots__ = ("_early", "_longest_message", "_partial", "expected", "later_acks")

    def __init__(self, longest_message: int) -> None:
        self.expected = 0
        self.later_acks = 0
        self._longest_message = longest_message
        self._early: dict[int, Piece] = {}
        self._partial = bytearray()

    def add(self, piece: Piece, messages: list[Piece]) -> bool:
        """Append the messages that this piece completes. Returns whether it moved the stream on."""
        ahead = piece.sequence - self.expected
        if ahead:
            if 0 < ahead <= AHEAD:
                self._early[piece.sequence] = piece
                self.later_acks |= 1 << (ahead - 1)
            return False
        while True:
            if piece.kind & MORE or self._partial:
                self._join(piece, messages)
            else:
                messages.append(piece)
            self.expected += 1
            self.later_acks >>= 1
            if self.expected not in self._early:
                return True
            piece = self._early.pop(self.expected)

    def _join(self, piece: Piece, messages: list[Piece]) -> None:
        if not piece.payload or len(self._partial) + len(piece.payload) > self._longest_message:
            raise BadPacket(Rejection.OVERSIZED)
        self._partial += piece.payload
        if not piece.kind & MORE:
            messages.append(Piece(piece.sequence, piece.kind, memoryview(self._partial)))
            self._partial = bytearray()
