"""Keeping a device's second copy of a reply from passing for its answer to the next request.

Some devices and converters send a reply twice:

    >> read register 1    << 250
    >> read register 2    << 250    a copy, or does register 2 hold 250 as well?
                          << 17     it was a copy

The bytes are the same, so only the timing can tell. A frame that equals the device's last reply is:

- a copy, if it began while the request was still going out;
- otherwise held back until the true answer would have followed it, and used only if none does.

Once a line has doubled a reply, a device is not asked again until its copy has had time to come.

Devices whose replies do not name their sender count as one here: a copy can pass for the reply of any.
"""

import math
from typing import NamedTuple

from translators.exchange import Exchange

# How long a line's habits are held against it.
REMEMBER = 60.0


def _sender(exchange: Exchange) -> int | None:
    return None if exchange.link.anonymous else exchange.link.address


class _Last(NamedTuple):
    """The last reply that was accepted, of which a copy may follow."""

    address: int
    request: bytes
    frame: bytes
    at: float
    # From the end of the request to the end of the reply.
    took: float
    # Later than this, the same bytes are not a copy.
    until: float

    def answers(self, exchange: Exchange) -> bool:
        return (self.address, self.request) == (exchange.link.address, exchange.request)


class Duplicates:
    """Each device's last reply, and whether the line has lately doubled one."""

    def __init__(self, quiet: float, char_time: float) -> None:
        self._quiet, self._char_time = quiet, char_time
        self._last: dict[int | None, _Last] = {}
        # By address, the `took` of each device's own last reply.
        self._took: dict[int, float] = {}
        # The longest that a copy has taken to come.
        self._lag = 0.0
        # Until when the line counts as one that doubles replies, and as one that is faster than its
        # baud rate, as a virtual port is.
        self._doubles_until = self._unpaced_until = -math.inf

    def accepted(self, exchange: Exchange, frame: bytes, took: float, too_soon: bool, now: float) -> None:
        if last := self._equal(exchange, frame, now):
            # A repeated read may have taken a copy, which says nothing of the device's pace.
            took = max(took, last.took) if last.answers(exchange) else took
        address, until = exchange.link.address, now + exchange.link.timeout
        self._took[address] = took
        self._last[_sender(exchange)] = _Last(address, exchange.request, frame, now, took, until)
        if too_soon:
            self._unpaced_until = now + REMEMBER

    def hear(self, stray: bytes, now: float, twin: bytes = b"") -> None:
        """Look for copies in bytes that answer nothing. `twin` is a reply that came right behind them."""
        for sender, last in list(self._last.items()) if stray else ():
            if now < last.until and last.frame in stray:
                # Two equal frames may as well be a new answer and its own copy, which came at once.
                self._saw_copy(sender, now, shows_lag=last.frame != twin)

    def is_copy(self, exchange: Exchange, frame: bytes, now: float) -> bool:
        """For a frame that began while its request was still going out, which no answer can."""
        if not self._equal(exchange, frame, now) or now < self._unpaced_until:
            return False
        self._saw_copy(_sender(exchange), now)
        return True

    def doubted_until(self, exchange: Exchange, frame: bytes, request_end: float, now: float) -> float | None:
        """For a frame that may be a copy: by when the true answer would have begun to follow it."""
        if not (last := self._equal(exchange, frame, request_end)):
            return None
        if last.answers(exchange) and not exchange.write:
            # A copy is a right value for the same read, so the wire need not wait.
            return now
        # An answer comes at the device's pace, or right behind a copy that was in its way.
        behind = max(min(exchange.link.gap, self._quiet), 2 * self._char_time)
        took = self._took.get(exchange.link.address, exchange.link.timeout)
        return max(request_end + took, now + behind)

    def _equal(self, exchange: Exchange, frame: bytes, now: float) -> _Last | None:
        last = self._last.get(_sender(exchange))
        return last if last and frame == last.frame and now <= last.until else None

    def doubles(self, now: float) -> bool:
        """Whether the line has doubled a reply in the last minute."""
        return now < self._doubles_until

    def held_until(self, exchange: Exchange) -> float:
        """On a line that doubles replies, a device is not asked again until its copy has had time to come."""
        last = self._last.get(_sender(exchange))
        return last.at + self._lag + self._quiet if last and last.at < self._doubles_until else -math.inf

    def _saw_copy(self, sender: int | None, now: float, shows_lag: bool = True) -> None:
        # It is forgotten, so if the same bytes come yet again, they are an answer.
        last = self._last.pop(sender)
        lag = now - last.at if shows_lag else 0.0
        self._lag = max(self._lag, lag) if self.doubles(now) else lag
        self._doubles_until = now + REMEMBER
