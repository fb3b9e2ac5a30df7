"""Replies that may still come, and the requests that could be confused with them.

A serial reply does not say which request it answers. Take a timeout of 0.7 s:

    0.0 s  >> read register 10          no reply in time
    0.7 s  >> read register 20          the reply would have the same size
    0.8 s  << the value of register 10  and would be taken for register 20

So after a request goes unanswered, its reply counts as *due* until it is seen, or for twice the timeout.
Meanwhile a request whose reply would have the same shape must wait. Requests to other devices, and those
whose replies look different, go on. A write need not wait that long: see `bridge.bus.doubt`.

Where replies do not name their sender, the requests to all other devices must wait too.
"""

import math
from collections import deque
from dataclasses import dataclass

from translators.codecs import Codec, Frame, ReplyShape
from translators.codecs.line_setting import LineSetting
from translators.exchange import Exchange

# How many stray bytes are kept to look for replies in, and how many replies that were found are kept.
MAX_HEARD = 1024
MAX_SEEN = 64
# Bytes that spoil a transaction may be one of so many replies that were due until so many seconds ago.
MAX_OVERDUE, OVERDUE_FOR = 16, 10.0


@dataclass(eq=False)
class DueReply:
    """One reply that has not come yet."""

    exchange: Exchange
    shape: ReplyShape
    # Stands for the attempts at one exchange. They may take each other's replies.
    series: object
    until: float
    # It holds back every read of its function, and not only those of its own shape.
    wide: bool = False
    # The bus gave up on it sooner than the timeout.
    cut_short: bool = False
    # What `until` becomes when the reply is seen.
    floor: float = -math.inf
    # A later request took a reply that may have been this one, so it may be that request's that is due.
    passed_on: bool = False


def _same_codec(due: DueReply, exchange: Exchange) -> bool:
    """One address can have two codecs, as after a reload. Their shapes cannot be compared."""
    return due.exchange.link.codec == exchange.link.codec


class LateReplies:
    """The replies that are due on one line. Each is due for two timeouts, so there are never many."""

    def __init__(self, codec: Codec, seen: "deque[tuple[Exchange, bool]]") -> None:
        """The replies that come late are put into `seen`."""
        self._codec, self._seen = codec, seen
        self._due: list[DueReply] = []
        self._heard = b""
        # On a mixed line: how the port is set now.
        self.heard_with: LineSetting | None = None
        # The latest that never came. One that still does is only counted.
        self._overdue: deque[DueReply] = deque(maxlen=MAX_OVERDUE)

    @property
    def last_expiry(self) -> float:
        return max(due.until for due in self._due) if self._due else -math.inf

    def forget_expired(self, now: float) -> None:
        """Only as a transaction begins: its reply is judged by all that was due then, however late it is."""
        if self._due:
            self._due = [due for due in self._due if due.until > now]

    def _family(self, exchange: Exchange, now: float) -> list[DueReply]:
        """The due replies that could share an exception reply with `exchange`."""
        if not self._due:
            return []
        family = self._shape(exchange).family
        return [
            due
            for due in self._due
            if due.until > now
            and due.exchange.link.shares_replies(exchange.link)
            and (due.shape.family == family or not _same_codec(due, exchange))
        ]

    def _shape(self, exchange: Exchange) -> ReplyShape:
        return exchange.link.codec_on(self._codec).reply_shape(exchange.request)

    def lookalikes(self, exchange: Exchange, series: object, now: float) -> list[DueReply]:
        """Other requests' due replies that would pass for the normal reply to `exchange`."""
        return [
            due
            for due in self._family(exchange, now)
            if due.series is not series
            and (due.shape == self._shape(exchange) or not _same_codec(due, exchange))
        ]

    def held_until(self, exchange: Exchange, series: object, now: float) -> float:
        """Until when a reply that is still due could be mistaken for the reply to `exchange`."""
        if not (family := self._family(exchange, now)):
            return -math.inf
        wide = [due for due in family if due.wide and not exchange.write]
        return max((due.until for due in (*wide, *self.lookalikes(exchange, series, now))), default=-math.inf)

    def shares_exceptions(self, exchange: Exchange, series: object, now: float) -> bool:
        """Whether a reply that names nothing of the request, such as an exception, could be another's."""
        return any(due.series is not series for due in self._family(exchange, now))

    def would_be_garbled(self, now: float) -> bool:
        """Whether a reply is due that the port cannot read, as it is set now."""
        return any(due.until > now and not self._is_readable(due) for due in self._due)

    def _is_readable(self, due: DueReply) -> bool:
        line = due.exchange.link.line
        return line is None or self.heard_with is None or line.character == self.heard_with.character

    def has_cut_short(self, now: float) -> bool:
        """Whether a device that got a short wait may yet answer."""
        return any(due.cut_short and due.until > now for due in self._due)

    def unanswered(self, exchange: Exchange, series: object, until: float, wide: bool = False) -> DueReply:
        due = DueReply(exchange, self._shape(exchange), series, until, wide)
        self._due.append(due)
        self._overdue.append(due)
        self._heard = b""
        return due

    def answered(self, exchange: Exchange, series: object, until: float) -> bool:
        """Whether it was a retry. Nobody knows which attempt was answered, so one reply is still due."""
        earlier = next((due for due in self._due if due.series is series), None)
        if earlier:
            self._due.remove(earlier)
            # A second reply may be a mere copy of this one, with the earlier attempt's yet to come.
            self.unanswered(exchange, series, until).floor = earlier.until
        return earlier is not None

    def pass_on(self, lookalikes: list[DueReply], until: float, prompt: bool) -> None:
        """A request went out in spite of `lookalikes`, and got a reply. Its own may now be the due one.

        If that went on for ever, a client that writes on every scan would never get a confirmation again.
        So a reply that came at the device's usual pace extends the wait only the first time.
        """
        first = min(lookalikes, key=lambda due: due.until)
        if not (first.passed_on and prompt):
            first.floor, first.until = max(first.floor, first.until), max(first.until, until)
        first.passed_on = True

    def resume(self, lost_at: float, now: float) -> list[DueReply]:
        """A converter may have kept the replies that were due when its link was lost. They are due anew."""
        kept = [due for due in self._due if due.until > lost_at]
        for due in kept:
            due.until = max(due.until, now + 2 * due.exchange.link.timeout)
        return kept

    def hear(self, data: bytes, now: float, also_overdue: bool = False) -> list[bytes]:
        """Look for the replies that are due in bytes that answer nothing else. Returns their frames."""
        if not (data and (self._due or also_overdue)):
            return []
        self._heard, found = (self._heard + data)[-MAX_HEARD:], []
        awaited = [due for due in self._due if due.until > max(now, due.floor)]
        overdue = [due for due in self._overdue if also_overdue and now - OVERDUE_FOR < due.until <= now]
        for due in filter(self._is_readable, awaited + overdue):
            frame = stray_reply(self._codec, due.exchange, self._heard)
            if frame and (frame.exact or not self.shares_exceptions(due.exchange, due.series, now)):
                due.until = due.floor
                found.append(self._heard[frame.start : frame.end])
                self._heard = self._heard[: frame.start] + self._heard[frame.end :]
                self._seen.append((due.exchange, due.cut_short))
        return found


def stray_reply(codec: Codec, exchange: Exchange, data: bytes) -> Frame | None:
    """The reply to an exchange that is not on the wire, if `data` has it. `codec` is the bus's.

    A codec that raises here has found nothing: the job that is on the wire is not to blame. Where it raises
    on the reply to a job of its own, that job fails and the log has the cause.
    """
    link = exchange.link
    try:
        return link.codec_on(codec).find(link.address, exchange.request, data, True)
    except Exception:
        return None
