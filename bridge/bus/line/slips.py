"""Noticing that a line has slipped by one reply.

One reply too many, such as an old one that a converter hands to a new connection, can put a line out of
step for good. While requests follow each other with no pause, each takes the reply to the one before:

    >> read 1    << (the old reply)
    >> read 2    << the value of 1
    >> read 3    << the value of 2

Any pause shows the slip, because the true reply then arrives as well. So where a slip is possible, the
bridge holds a reply back for a moment and listens. If a different reply follows, neither is believed, and
the line is in step again. This is done:

- for the first reply on a new connection to a converter;
- for a device's first reply after it has missed one, since it may be working through old requests;
- for a reply that came much sooner than its device ever answers;
- on a converter, once a second for a minute after it connected or a reply went missing.

Listening does not help if the converter takes the new connection long before it serves it. The requests
that have piled up may then get no reply at all, and the old reply comes alone. So if a reply was due when the
link was lost, that device's first reply is not believed. A read is simply tried again. A write cannot be,
so its reply is doubted only if the new connection began with a miss.
"""

import math
from collections.abc import Sequence
from statistics import median

from bridge.bus.line.delays import ReplyDelays
from translators.exchange import Exchange, Link

# On a slipped line, two requests share one round trip, so every other reply takes half of it or less.
TOO_SOON = 0.6
# Less than this is the machine's own jitter.
JITTER = 0.005
# How long to listen on a new connection: before the first request, and at least that after the first reply.
FIRST_LISTEN = 0.25
WATCH_FOR = 60.0
WATCH_EVERY = 1.0


def listening_time(delays: Sequence[float], on_wire: float) -> float:
    """Long enough for one more reply. `on_wire` is the time that a request's and a reply's bytes take."""
    round_trip = max(0.0, on_wire + median(delays)) if delays else on_wire
    return 1.5 * round_trip + 2 * JITTER


class Slips:
    """Decides which replies are held back to see whether another follows."""

    def __init__(self) -> None:
        self._remote = self._check_next = False
        self._watch_until = self._checked_at = -math.inf
        # Until the new connection's first reply: the devices whose replies the converter may have kept,
        # and whether a request has gone unanswered.
        self._owing: list[Link] = []
        self._began_with_miss = False
        # The addresses that have not answered since they missed.
        self._missed: set[int] = set()

    def connected(self, now: float, owing: Sequence[Link] = ()) -> None:
        """The port is a converter, and has just been connected to. `owing` had replies due before."""
        self._owing += [link for link in owing if link not in self._owing]
        self._began_with_miss = False
        self._remote = self._check_next = True
        self._watch_until = now + WATCH_FOR

    def missing(self, address: int, now: float) -> None:
        """A request went unanswered. A converter or a stalled device may deliver its reply at any time."""
        self._missed.add(address)
        if self._remote:
            self._watch_until, self._began_with_miss = now + WATCH_FOR, True

    def may_be_kept(self, exchange: Exchange) -> bool:
        """A reply has come. Whether it may be one from before the connection, with no other behind it."""
        if not self._owing:
            return False
        owing, self._owing = self._owing, []
        is_owed = any(link.shares_replies(exchange.link) for link in owing)
        return is_owed and (self._began_with_miss or not exchange.write)

    def found(self) -> None:
        """The line had slipped, and may have done so by more than one reply."""
        self._check_next = True

    def listen_for(self, link: Link, known: ReplyDelays, on_wire: float, took: float, now: float) -> float:
        """How long to hold back a reply that ended `took` after its request began. Mostly 0."""
        delays = known.recent(link)
        too_soon = bool(delays) and took < TOO_SOON * (on_wire + min(delays)) - JITTER
        watching = self._checked_at + WATCH_EVERY <= now < self._watch_until
        has_missed = link.address in self._missed
        if not (self._check_next or too_soon or watching or has_missed):
            return 0.0
        self._missed.discard(link.address)
        extra = FIRST_LISTEN if self._check_next else 0.0
        if has_missed and not delays:
            # Its own pace is not known yet, so it gets as long as the bus would wait for it to answer.
            extra = max(extra, known.short_wait(link))
        self._check_next, self._checked_at = False, now
        return listening_time(delays, on_wire) + extra
