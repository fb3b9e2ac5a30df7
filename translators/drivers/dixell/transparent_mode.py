"""The XJ500's transparent mode: when to enter it, and when to leave it.

An XJ500 normally polls its controllers and logs their values. It forwards the bridge's requests to them
only in transparent mode, and logs nothing meanwhile. A cold store needs that log, so the bridge enters
the mode only for a request that needs it, and leaves it soon after. With the default keys:

    0.0 s  A client asks for a controller's parameter. The bridge writes "transparent on" to the status
           word, reads the status back, and then sends the client's request.
    0.5 s  Another request goes straight through. Before a write, the status is read once more.
    2.5 s  Nothing has needed the mode for `transparent_idle`, so the bridge writes "transparent off".

If clients keep the mode on for `transparent_max` (10 s) in all, a rest of `transparent_rest` (30 s) follows.
In a rest, reads that need the mode get exception 06. A write still goes, and the mode ends right after it.

The status is also read every 5 s. That finds a mode which someone else left on, and shows whether the
XJ500 still updates its records: a record counts as being as old as the last moment at which it did.

This is a state machine with no clock of its own. The bus drives it as `translators.exchange.Mode` says.
"""

import math
from dataclasses import dataclass
from typing import Literal

from translators import pdu
from translators.drivers.dixell.xj500 import ALL_RECORDS, RUN_TIME
from translators.exchange import Exchange, Link, Notice
from translators.pdu import Code, ModbusError

# The high byte is the state, and the low byte says which bits a write changes.
STATUS = 1281
ACQUIRING, RECORDING, TRANSPARENT = 0x01, 0x02, 0x04
# While acquiring, it leaves the mode by itself after this long without a forwarded request.
DROP_OUT = 10.0
# How often the status is read, and how soon housekeeping that failed is tried again.
WATCH = 5.0
RETRY = 1.0
# A status that is younger than this is fresh enough to send a write on.
JUST_NOW = 0.25
# In a rest, the mode is kept just long enough for a write's next transaction.
LINGER = 0.02


@dataclass(frozen=True)
class Transparency:
    """The `transparent` keys of one XJ500. Times are in seconds."""

    link: Link
    policy: Literal["on-demand", "writes", "never"] = "on-demand"
    idle: float = 2.0
    most: float = 10.0
    rest: float = 30.0

    @property
    def forwards_reads(self) -> bool:
        return self.policy == "on-demand"

    @property
    def forwards_writes(self) -> bool:
        return self.policy != "never"

    def start(self) -> "TransparentMode":
        return TransparentMode(self)


class TransparentMode:
    """What the bridge knows of one XJ500's mode, and what it must send next because of that."""

    name = "XJ500"
    unsettled_hint = "it did not confirm leaving transparent mode: check that it is logging"

    def __init__(self, settings: Transparency) -> None:
        self.settings = settings
        self.link = settings.link
        self.notices: list[Notice] = []
        self._read = Exchange(self.link, pdu.read_request(3, STATUS, 1), retry=False)
        self._enter = Exchange(self.link, pdu.write_request(16, STATUS, [0x0404]), write=True)
        self._leave = Exchange(self.link, pdu.write_request(16, STATUS, [0x0004]), write=True)
        # The high byte as last read, and whether nothing since can have changed it.
        self._status = 0
        self._status_known = False
        self._read_at = self._housekept_at = -math.inf
        self._just_read = False
        # Who turned the mode on, while it may be on.
        self._entered_by: Literal["bridge", "client", "nobody"] | None = None
        # It has been told to leave, and nothing has shown yet whether it did.
        self._may_have_left = False
        self._used_at = self._left_at = self._rest_until = -math.inf
        # Time in the mode since the last rest, counted up to `_counted_at`.
        self._spent = self._counted_at = 0.0
        # The last moment at which the records are known to have been kept up.
        self._updated_at = -math.inf
        # When the bus was first told to enter the mode. The records freeze after that, but before the reply.
        self._enter_asked_at = math.inf
        self._closing = False

    @property
    def state(self) -> str:
        if self._entered_by:
            return "transparent"
        return "acquiring" if self._status & ACQUIRING else "not acquiring"

    @property
    def settled(self) -> bool:
        return self._entered_by is None

    def close(self) -> None:
        if not self._closing:
            self._closing, self._housekept_at = True, -math.inf

    def before(self, exchange: Exchange, writing: bool, now: float) -> Exchange | None:
        policy = self.settings.policy
        if exchange.link.via != self.link.address:
            if policy == "never" and self._asks_for(exchange):
                raise ModbusError(Code.ILLEGAL_FUNCTION, 'the XJ500 has transparent = "never"')
            # A record's age cannot be told without the status.
            return self._read if self._is_record(exchange) and not self._status_is_fresh(now) else None
        if policy == "never" or (policy == "writes" and not writing):
            reason = f'this needs transparent mode, and the XJ500 has transparent = "{policy}"'
            raise ModbusError(Code.ILLEGAL_ADDRESS, reason)
        self._add_up_time(now)
        if now < self._rest_until and not writing:
            raise ModbusError(Code.BUSY, "the XJ500 is resting from transparent mode, to keep its log")
        if not self._status_known:
            return self._read
        if not self._status & TRANSPARENT:
            self._enter_asked_at = min(self._enter_asked_at, now)
            return self._enter
        # A write is never repeated, so it does not go to an XJ500 that may have dropped out.
        may_have_dropped_out = now - self._used_at > DROP_OUT - 1
        just_confirmed = self._just_read and now - self._read_at < JUST_NOW
        return self._read if (exchange.write or may_have_dropped_out) and not just_confirmed else None

    def observe(self, exchange: Exchange, reply: bytes | None, now: float) -> None:
        self._add_up_time(now)
        self._just_read = False
        if exchange.link.address != self.link.address:
            if exchange.link.via == self.link.address or self._entered_by == "client":
                self._used_at = now
                self._status_known &= reply is not None or exchange.link.broadcast
        elif exchange.write:
            self._saw_write(exchange, reply, now)
        elif reply and reply[0] == 3:
            # Any read that includes the status word will do, a client's too.
            at = 2 + 2 * (STATUS - pdu.word(exchange.request, 1))
            if 2 <= at < len(reply):
                self._saw_status(reply[at], now)
        self._enter_asked_at = math.inf

    def wake_at(self) -> float:
        return max(self._housekept_at + RETRY, min(self._leave_at(), self._watch_at()))

    def housekeeping(self, now: float) -> Exchange | None:
        self._add_up_time(now)
        if now < self.wake_at():
            return None
        self._housekept_at = now
        return self._leave if now >= self._leave_at() else self._read

    def sampled(self, exchange: Exchange, now: float) -> float:
        return self._updated_at if self._is_record(exchange) and not self._updating else now

    @property
    def _updating(self) -> bool:
        return self._entered_by is None and bool(self._status & (ACQUIRING | RECORDING))

    def _status_is_fresh(self, now: float) -> bool:
        return now - self._read_at < 2 * WATCH and (self._status_known or self._entered_by is not None)

    def _is_record(self, exchange: Exchange) -> bool:
        span = pdu.read_span(exchange.request) if exchange.link.address == self.link.address else None
        return span is not None and RUN_TIME.start <= span.start < ALL_RECORDS.stop

    def _asks_for(self, exchange: Exchange) -> bool | None:
        """Whether a request turns the mode on or off; None if it does neither."""
        change = pdu.written(exchange.request) if exchange.link.address == self.link.address else None
        if change and change.table is pdu.Table.HOLDING and change.start <= STATUS < change.span.stop:
            value = change.values[STATUS - change.start]
            return bool(value >> 8 & TRANSPARENT) if value & TRANSPARENT else None
        return None

    def _saw_write(self, exchange: Exchange, reply: bytes | None, now: float) -> None:
        asked, confirmed = self._asks_for(exchange), reply is not None and reply[0] < 0x80
        if self._updating and self._status_is_fresh(now):
            self._updated_at = min(now, self._enter_asked_at)
        self._status_known = False
        if asked:
            self._entered_by = "bridge" if exchange is self._enter else "client"
            self._used_at, self._may_have_left = now, False
        elif asked is False and confirmed:
            self._left(now)
        elif asked is False:
            self._may_have_left = True

    def _saw_status(self, status: int, now: float) -> None:
        self._may_have_left = False
        if not status & TRANSPARENT:
            self._left(now)
        elif self._entered_by is None:
            self._entered_by = "nobody"
            self.notices.append(Notice("warning", "ending a transparent mode that was left on"))
        self._housekept_at = -math.inf
        was_working = self._status & (ACQUIRING | RECORDING) or self._read_at == -math.inf
        if was_working and not status & (ACQUIRING | RECORDING):
            self.notices.append(
                Notice("warning", "the XJ500 is neither acquiring nor recording", begins="logging")
            )
        elif not was_working and status & (ACQUIRING | RECORDING):
            self.notices.append(Notice("info", "the XJ500 is at work again", ends="logging"))
        self._status, self._status_known, self._just_read, self._read_at = status, True, True, now
        if self._updating:
            self._updated_at = now

    def _left(self, now: float) -> None:
        if self._entered_by:
            self._left_at = now
        self._entered_by, self._may_have_left = None, False
        self._status &= ~TRANSPARENT

    def _add_up_time(self, now: float) -> None:
        """Add up the time for which logging has been held up, and start a rest when it is too much."""
        if self._entered_by and self._may_have_left:
            # This time is added if the mode turns out to be still on.
            return
        if self._entered_by and self._status & ACQUIRING and now >= self._rest_until:
            self._spent += now - max(self._counted_at, self._rest_until)
        elif not self._entered_by and now - self._left_at >= self.settings.rest:
            self._spent = 0.0
        self._counted_at = now
        if self._spent >= self.settings.most:
            self._spent, self._rest_until = 0.0, now + self.settings.rest
            rest = f"reads that need it get exception 06 for {self.settings.rest:g} s"
            self.notices.append(
                Notice("warning", "resting from transparent mode so that the XJ500 can log", rest)
            )

    def _leave_at(self) -> float:
        if self._entered_by is None:
            return math.inf
        if self._closing or self._entered_by == "nobody":
            return -math.inf
        if self._counted_at < self._rest_until:
            return self._used_at + LINGER
        idle = self._used_at + (DROP_OUT if self._entered_by == "client" else self.settings.idle)
        spent = self._counted_at + self.settings.most - self._spent + LINGER
        return min(idle, spent) if self._status & ACQUIRING else idle

    def _watch_at(self) -> float:
        if self._closing:
            return math.inf
        return self._read_at + WATCH if self._status_known or self._entered_by == "bridge" else -math.inf
