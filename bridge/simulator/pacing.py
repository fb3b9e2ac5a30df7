"""When bytes are on the wire, in each direction. No I/O, and the time is an argument.

A request ends its length in character times after its first byte. The reply starts the instrument's `delay`
later and arrives at the baud rate, in chunks at most 4 ms or 2 characters apart. A request that is sent over
a reply reaches no instrument, and garbles the bytes that it hits. Two replies at once are garbled too.
"""

import heapq
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from random import Random

from .frames import Framing

LONGEST_PAUSE = 0.004
LONGEST_REQUEST = 513  # in ASCII
# Frames that only touch do not overlap, however their times are rounded.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Chunk:
    """Bytes that reach the master together."""

    due: float
    data: bytes
    completes: bytes = b""  # the reply that ends with this chunk, as it was sent
    collided: bool = False
    baud: int | None = None  # on a mixed line: the speed at which a reply was sent


@dataclass(frozen=True)
class Burst:
    """A request, or junk, from the other side."""

    arrived: float
    ended: float
    data: bytes


@dataclass(eq=False)
class _Piece:
    """Bytes that one sender puts on the wire without a pause."""

    start: float
    end: float
    data: bytes
    is_reply: bool
    baud: int | None
    # The spans of time in which its bytes arrive as noise, and those in which they do not arrive.
    garbled: list[tuple[float, float]] = field(default_factory=list)
    lost: list[tuple[float, float]] = field(default_factory=list)

    def overlaps(self, start: float, end: float) -> bool:
        return _overlap((self.start, self.end), (start, end))


def _overlap(first: tuple[float, float], second: tuple[float, float]) -> bool:
    return min(first[1], second[1]) - max(first[0], second[0]) > _ROUNDING


class Transmitter:
    """What the master hears: replies and echoes, in chunks that are due when their last byte is.

    Pieces that overlap destroy each other. Two bytes at once are heard as one byte of noise, so the piece
    that was sent first is garbled there, and the other loses those bytes:

        first    A B C D E
        second         v w x y z
        heard    A B C ? ? x y z

    Only the planned times count, never the time at which the thread happens to run. So a busy machine delays
    bytes, but does not make them collide.
    """

    def __init__(self, character: float, packet: int | None = None) -> None:
        """With `packet`, the adapter hands over that many bytes at a time, and the rest when a piece ends."""
        self.character = character
        self._packet = packet
        self._pieces: list[_Piece] = []
        # A heap of when each chunk is due, its number, its piece, and its first and last place in that.
        self._chunks: list[tuple[float, int, _Piece, int, int]] = []
        self._order = itertools.count()
        self._echo_ends_at = -math.inf
        self._noise = Random(0)

    def send(self, start: float, data: bytes, *, reply: bool = True, baud: int | None = None) -> float:
        """Put a piece of a reply, or else an echo, on the wire. Returns when it ends."""
        start = max(start, self._echo_ends_at)
        piece = _Piece(start, start + len(data) * self.character, data, reply, baud)
        if not data:
            return start
        if not reply:
            self._echo_ends_at = piece.end
        for other in self._pieces:
            if other.overlaps(piece.start, piece.end):
                other.garbled.append((piece.start, piece.end))
                piece.lost.append((other.start, other.end))
        self._pieces.append(piece)
        for first, last in itertools.pairwise([0, *self._chunk_ends(len(data))]):
            due = start + last * self.character
            heapq.heappush(self._chunks, (due, next(self._order), piece, first, last))
        return piece.end

    def talk_over(self, start: float, end: float) -> bool:
        """The master sends in this span of time. Returns whether that hits a reply, which is then garbled."""
        hit = [piece for piece in self._pieces if piece.is_reply and piece.overlaps(start, end)]
        for piece in hit:
            piece.garbled.append((start, end))
        return bool(hit)

    @property
    def deadline(self) -> float:
        return self._chunks[0][0] if self._chunks else math.inf

    def due(self, now: float) -> Iterator[Chunk]:
        while self._chunks and self.deadline <= now:
            due, _, piece, first, last = heapq.heappop(self._chunks)
            data, collided = piece.data[first:last], bool(piece.garbled or piece.lost)
            if collided:
                data = b"".join(self._as_heard(piece, index) for index in range(first, last))
            is_last = last == len(piece.data)
            if is_last:
                self._pieces.remove(piece)
            yield Chunk(due, data, piece.data if is_last and piece.is_reply else b"", collided, piece.baud)

    def _chunk_ends(self, length: int) -> list[int]:
        if self._packet:
            return [*range(self._packet, length, self._packet), length]
        if not self.character:
            return [length]
        # The first byte goes alone, because the other side's timeout runs until it.
        return [*range(1, length, max(2, int(LONGEST_PAUSE / self.character))), length]

    def _as_heard(self, piece: _Piece, index: int) -> bytes:
        character = (piece.end - piece.start) / len(piece.data)
        start = piece.start + index * character
        span = start, start + character
        if any(_overlap(span, other) for other in piece.lost):
            return b""
        is_garbled = any(_overlap(span, other) for other in piece.garbled)
        return bytes([piece.data[index] ^ (self._noise.randrange(1, 256) if is_garbled else 0)])


class Receiver:
    """Cuts what arrives into bursts. A pseudo-terminal delivers at once, so their end is computed."""

    def __init__(self, framing: Framing, character: float) -> None:
        self._framing = framing
        self.character = character
        self._buffer = b""
        self._first_at = self._last_at = self._free_at = -math.inf

    @property
    def deadline(self) -> float:
        return self._last_at + self._framing.patience if self._buffer else math.inf

    def feed(self, data: bytes, now: float) -> Iterator[Burst]:
        """Takes the bytes that arrived at `now`; with none, it only lets the time pass."""
        if self.deadline <= now:
            yield self._take(len(self._buffer))
        if not data:
            return
        if not self._buffer:
            self._first_at = now
        self._buffer += data
        self._last_at = now
        while span := self._framing.find(self._buffer):
            start, end = span
            if start:
                yield self._take(start)
            yield self._take(end - start)
        if len(self._buffer) > LONGEST_REQUEST:
            yield self._take(len(self._buffer))

    def _take(self, length: int) -> Burst:
        data, self._buffer = self._buffer[:length], self._buffer[length:]
        arrived, self._first_at = self._first_at, self._last_at
        self._free_at = max(arrived, self._free_at) + length * self.character
        if not self._buffer:
            self._free_at = max(self._free_at, self._last_at)
        return Burst(arrived, self._free_at, data)
