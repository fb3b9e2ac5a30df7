"""The transaction that is on the line, and the search for its reply among the bytes heard so far.

The bytes may hold more than the reply:

    echo of the request | late reply to another | noise | reply | a line driver's glitch
                        ^ echo_end              ^ skipped

The search starts behind the echo, and offers each frame that fits the request to the wire. The wire knows
the line's past, and so judges whether the frame is the reply. A frame is offered only once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from bridge.bus.line.echo import Echo
from bridge.bus.line.late_replies import DueReply
from translators.codecs import Codec, Frame
from translators.codecs.frames import ReplyKind
from translators.codecs.hooks import Hooks
from translators.exchange import Exchange


class HeldBack(NamedTuple):
    """A frame that is the reply unless another follows by `until`."""

    frame: Frame
    heard_at: float
    until: float
    # It equals the device's last reply. If another follows, this was only a copy.
    may_be_copy: bool


@dataclass(eq=False, slots=True)
class OpenTransaction:
    """A request that has been sent, and what has been heard since."""

    exchange: Exchange
    codec: Codec
    hooks: Hooks
    series: object
    frame: bytes
    began_at: float
    request_end: float
    # How long the device gets to begin its reply.
    wait: float
    echo_misleads: bool
    shares_exceptions: bool
    lookalikes: list[DueReply]
    kind: ReplyKind
    # The most characters that the reply can take.
    reply_chars: int
    buffer: bytes = b""
    # When its first bytes came, the last but one lot of them, and those after which the bus dozed.
    first_heard_at: float = math.inf
    last_but_one_at: float = math.inf
    dozed_from: float = -math.inf
    # How much of the buffer came while the request was going out, and how much has been ruled out.
    early: int = 0
    skipped: int = 0
    # The buffer is searched when it grows, and once more when silence has followed.
    searched: int = 0
    searched_in_silence: bool = True
    # An exception came that may be another request's.
    in_doubt: bool = False
    slipped: bool = False
    # What the codec has raised on the bytes heard. They then count as noise.
    bug: Exception | None = None
    held: HeldBack | None = None
    # A frame that came right behind the one that was held back.
    twin: bytes = b""

    def echo_end(self, echo: Echo) -> int:
        """Where the echo ends in the buffer; 0 if there is none."""
        at = -1 if self.echo_misleads and echo.present is False else self.buffer.find(self.frame)
        return 0 if at < 0 else at + len(self.frame)

    def search(self, echo: Echo, trailer: bytes, quiet: bool, now: float, judge: "Judge") -> Frame | None:
        """The reply, if it has come. `trailer` is the glitch that followed the line's last reply."""
        echo_end = self.echo_end(echo)
        if self.echo_misleads and echo.present is not False and not echo_end:
            return None
        while frame := self._find(max(echo_end, self.skipped), trailer, quiet):
            self.skipped = frame.end
            if judge(self, frame, now):
                return frame
        if echo_end > len(self.frame) and not self.echo_misleads and not self.skipped:
            # What looked like an echo may be a reply's data.
            frame = self._find(0, trailer, quiet)
            if frame and frame.start < echo_end - len(self.frame) and frame.end > echo_end:
                return frame
        return None

    def pause_allowed(self, heard: bytes) -> float:
        """How many seconds a reply that has begun like this may pause."""
        try:
            return self.hooks.pause_allowed(self.exchange.link.address, heard)
        except Exception as bug:
            self.bug = bug
            return 0.0

    def longest_reply(self, heard: bytes) -> int:
        """How many characters a reply that has begun like this may have."""
        try:
            return self.hooks.longest_reply(self.exchange.link.address, self.exchange.request, heard)
        except Exception as bug:
            self.bug = bug
            return 0

    def chars_to_come(self, echo: Echo) -> int:
        """How many characters the reply still lacks, if it has begun and its codec can tell."""
        if (self.early and not echo.present) or (echo.present and not self.echo_end(echo)):
            return 0
        heard = self.buffer[self.echo_end(echo) :]
        try:
            expected = self.hooks.expected_chars(self.exchange.link.address, self.exchange.request, heard)
            return min(expected, self.reply_chars) - len(heard) if heard else 0
        except Exception as bug:
            self.bug = bug
            return 0

    def _find(self, start: int, trailer: bytes, quiet: bool) -> Frame | None:
        """The first frame from `start` on that fits the request."""
        address, request, data = self.exchange.link.address, self.exchange.request, self.buffer[start:]
        if not data:
            return None
        # A CRC cannot tell a driver's trailing 00 from its own last byte, but the line's habit can.
        trimmed = data.removesuffix(trailer) if quiet else data
        try:
            frame = self.codec.find(address, request, trimmed, quiet)
            if frame is None and trimmed != data:
                frame = self.codec.find(address, request, data, quiet)
        except Exception as bug:
            self.bug, frame = bug, None
        return frame._replace(start=frame.start + start, end=frame.end + start) if frame and start else frame


# Says whether a frame, found at a given time, is a transaction's reply.
Judge = Callable[[OpenTransaction, Frame, float], bool]
