"""The wire of a serial line, where nothing but its time and its shape ties a reply to a request.

`open_transaction` finds a frame that fits the request. Whether that frame is really its reply is decided
here, with one module for each way in which it may not be:

    echo          it is the request itself, handed back by the adapter
    late_replies  it answers an earlier request that timed out
    duplicates    it is a second copy of the previous reply
    slips         the line is one reply behind

A read of a device that talks by itself sends nothing, and is answered from what `talkers` has kept.
"""

import math

from bridge.bus.line.duplicates import Duplicates
from bridge.bus.line.echo import Echo
from bridge.bus.line.late_replies import LateReplies
from bridge.bus.line.open_transaction import HeldBack, OpenTransaction
from bridge.bus.line.slips import FIRST_LISTEN, Slips, listening_time
from bridge.bus.line.talkers import Talkers
from bridge.bus.line.wire import Outcome, Wire
from translators.codecs import GLITCH, Codec, Frame
from translators.codecs.frames import ReplyKind
from translators.codecs.hooks import quirks_needed
from translators.exchange import Exchange, Link

MAX_BUFFER = 2048
LONGEST_FRAME = 513
# Longer than the 16 ms for which a USB adapter may hold bytes back.
BURST_PAUSE = 0.025
# A CH340 adapter hands nothing over until it has this many bytes, or the line falls silent.
BURST_CHARS = 32
# A reply gets the time for this many of the longest pauses that its protocol allows.
MAX_PAUSES = 3
BROADCAST_PAUSE = 0.202
# After a command that has no reply, the device gets this long to carry it out or to refuse it.
COMMAND_PAUSE = 0.2
# The share of a frame's nominal time that it takes at the least: clocks and stop bits vary.
HASTE = 0.9
# The bus listens again this many characters before the end of a reply that it has dozed through.
WAKE_CHARS = 1.6


class SerialWire(Wire):
    """The state of one line: its open transaction, its silence, and what has been learned of it."""

    def __init__(self, codec: Codec, char_time: float, echo: bool | None) -> None:
        super().__init__(codec)
        self.char_time = char_time
        self.late_replies = LateReplies(codec, self.came_late)
        self.slips = Slips()
        self.talkers = Talkers(self.came_late)
        self._echo_setting = echo
        # The most bytes that a late reply can have.
        self._longest_late = LONGEST_FRAME
        self._quiet = self._silence_needed = quiet_time(char_time)
        self._open: OpenTransaction | None = None
        self.reset()

    def reset(self) -> None:
        """Forget what was learned of the adapter. The replies that are due stay due."""
        if t := self._open:
            self.late_replies.unanswered(t.exchange, t, t.request_end + 2 * t.exchange.link.timeout)
        self.echo = Echo(self.codec, self._echo_setting)
        self.duplicates = Duplicates(max(BURST_PAUSE, 4 * self.char_time), self.char_time)
        self._open = None
        self.last_byte_at = self._noise_at = self._pause_until = -math.inf
        self._noise_since = math.inf
        # Bytes since the last transaction, and the glitch that followed the last reply.
        self._stray = self._trailer = b""
        self._after_reply = False
        # Whether the last reply came at the pace of the baud rate, and not in a burst.
        self._keeps_pace = False

    def opened(self, now: float, remote: bool, lost_at: float) -> None:
        self.talkers.lose_step()
        if remote:
            kept = self.late_replies.resume(lost_at, now)
            self.slips.connected(now, [due.exchange.link for due in kept])
            # It may also hold a reply that nobody knows of, from before a restart. Let that come first.
            self._pause_until = now + FIRST_LISTEN

    def echo_test(self, exchange: Exchange, now: float) -> Exchange | None:
        return self.echo.test_before(exchange, now)

    def due_until(self, exchange: Exchange, series: object, now: float) -> float:
        return self.late_replies.held_until(exchange, series, now)

    def copy_until(self, exchange: Exchange) -> float:
        return self.duplicates.held_until(exchange)

    def doubles(self, now: float) -> bool:
        return self.duplicates.doubles(now)

    @property
    def last_due_at(self) -> float:
        return self.late_replies.last_expiry

    def decidable_at(self, exchange: Exchange, wants_new: bool, now: float) -> float | None:
        is_said = self.hooks_for(exchange.link).reply_kind(exchange.request) == ReplyKind.UNASKED
        return self.talkers.ready_at(exchange, wants_new, now) if is_said else None

    # Between transactions

    def clear_at(self, link: Link) -> float:
        self._silence_needed = max(self._quiet, link.gap)
        return max(self.last_byte_at + link.gap, self._noise_at + self._quiet, self._pause_until)

    def jammed_at(self, link: Link) -> float:
        return max(self._noise_since, self._pause_until) + link.timeout + self._longest_late * self.char_time

    def _hear_stray(self, data: bytes, now: float) -> None:
        self._stray = (self._stray + data)[-MAX_BUFFER:]
        self.late_replies.hear(data, now)
        self.duplicates.hear(self._stray, now)
        if self.talkers.expected:
            self._noise_since = math.inf
            return
        if self._noise_since == math.inf or now > self.last_byte_at + self._silence_needed:
            self._noise_since = now
        if not _is_glitch(self._stray):
            self._noise_at = now

    # During a transaction

    def begin(self, exchange: Exchange, series: object, now: float, wait: float | None = None) -> bytes:
        codec, hooks = self.codec_for(exchange.link), self.hooks_for(exchange.link)
        frame = codec.encode(exchange.link.address, exchange.request)
        # If the codec cannot say this, it must raise now, while that still fails only the one job.
        codec.reply_shape(exchange.request)
        self.late_replies.forget_expired(now)
        shares_exceptions = self.late_replies.shares_exceptions(exchange, series, now)
        self._open = OpenTransaction(
            exchange,
            codec,
            hooks,
            series,
            frame,
            began_at=now,
            request_end=now,
            wait=exchange.link.timeout if wait is None else wait,
            echo_misleads=self.echo.looks_like_reply(exchange, frame),
            shares_exceptions=shares_exceptions,
            lookalikes=self.late_replies.lookalikes(exchange, series, now) if shares_exceptions else [],
            kind=ReplyKind(hooks.reply_kind(exchange.request)),
            reply_chars=codec.reply_chars(exchange.request),
        )
        if not frame and self._open.kind is ReplyKind.ANSWER:
            # This step of a dialogue only listens, and its reply may have begun.
            self._open.buffer, self._open.first_heard_at = self._stray, now
        elif self._after_reply:
            self._trailer = self._stray if _is_glitch(self._stray) else b""
        self._stray, self._noise_since, self._after_reply = b"", math.inf, False
        self.sent(now)
        return frame

    def sent(self, now: float) -> None:
        """The port took the request at `now`, which may be later than `begin` was told."""
        if self._open:
            self.last_byte_at = self._open.request_end = now + len(self._open.frame) * self.char_time

    def hear(self, data: bytes, now: float) -> None:
        self.talkers.hear(data, now, self.char_time)
        if (t := self._open) is None:
            self._hear_stray(data, now)
        else:
            t.buffer = (t.buffer + data)[: MAX_BUFFER + t.hooks.longest_exchange]
            t.first_heard_at, t.last_but_one_at = min(t.first_heard_at, now), self.last_byte_at
            if now < t.began_at + HASTE * len(t.frame) * self.char_time:
                t.early = len(t.buffer)
        self.last_byte_at = now

    def listen_at(self) -> float:
        """When the port is next worth watching: shortly before the end of a reply that is well under way.

        Waking for each character costs more than all the rest. The end is still heard as it comes, and if a
        reply turns out to have been quicker, the next is watched throughout. Where more than the reply may be
        on the line, every byte is watched. The caller must doze until then.
        """
        t = self._open
        if t is None or not t.buffer or t.held or t.shares_exceptions or self.talkers.expected:
            return -math.inf
        if not self._keeps_pace or self.late_replies.last_expiry > t.began_at or self.doubles(t.began_at):
            return -math.inf
        if (chars := t.chars_to_come(self.echo) - WAKE_CHARS) < 1:
            return -math.inf
        t.dozed_from = self.last_byte_at
        return t.dozed_from + chars * self.char_time

    def wake_at(self) -> float:
        if (t := self._open) is None:
            return math.inf
        if t.searched_in_silence:
            return self._deadline(t)
        return min(self._deadline(t), self.last_byte_at + self._quiet)

    def _deadline(self, t: OpenTransaction) -> float:
        link = t.exchange.link
        if link.broadcast or t.kind is ReplyKind.UNASKED:
            return t.request_end
        if t.kind is ReplyKind.NONE:
            return t.request_end + (COMMAND_PAUSE if t.wait else 0.0)
        # The timeout is for the first byte. A reply that has begun gets its time, but babble does not.
        latest = t.request_end + 2 * link.timeout + 2 * t.reply_chars * self.char_time + self._quiet
        if t.held:
            followed = t.buffer[t.held.frame.end :] not in (b"", self._trailer)
            return min(latest, max(t.held.until, self.last_byte_at + self._quiet if followed else -math.inf))
        first_burst_by = t.request_end + t.wait + min(t.reply_chars, BURST_CHARS) * self.char_time
        if not t.buffer:
            return first_burst_by
        has_begun = t.buffer[t.echo_end(self.echo) :].strip(GLITCH)
        patience = max(link.timeout if has_begun else t.wait, self._quiet)
        if pause := t.pause_allowed(has_begun):
            latest, patience = latest + MAX_PAUSES * pause, max(patience, pause + self._quiet)
        if t.hooks.longest_exchange and latest < self.last_byte_at + patience:
            latest += 2 * t.longest_reply(has_begun) * self.char_time
        return min(latest, max(first_burst_by, self.last_byte_at + patience))

    def outcome(self, now: float) -> Outcome | None:
        if (t := self._open) is None:
            return None
        if t.kind is ReplyKind.UNASKED:
            self._open = None
            return self.talkers.take(t.exchange, t.began_at)
        frame, quiet = None, now >= self.last_byte_at + self._quiet
        worth_searching = t.searched < len(t.buffer) or (quiet and not t.searched_in_silence)
        if worth_searching and not t.exchange.link.broadcast:
            t.searched, t.searched_in_silence = len(t.buffer), quiet
            frame = t.search(self.echo, self._trailer, quiet, now, self._is_the_reply)
        if frame is None and now < self._deadline(t):
            return None
        if frame is None and t.held and not t.slipped:
            return self._end(t, t.held.frame, t.held.heard_at)
        return self._end(t, frame, now)

    # Judging a frame

    def _is_the_reply(self, t: OpenTransaction, frame: Frame, now: float) -> bool:
        """Judge a frame that fits the request. One that cannot be judged yet is held back."""
        link, data = t.exchange.link, t.buffer[frame.start : frame.end]
        if frame.start < t.early and self.duplicates.is_copy(t.exchange, data, now):
            return False
        if t.shares_exceptions and not frame.exact:
            t.in_doubt = True
            return False
        on_wire = (len(t.frame) + len(data)) * self.char_time
        if t.held and now < t.held.heard_at + len(data) * self.char_time + self._quiet:
            t.twin = data
        if t.held and not t.held.may_be_copy:
            # An equal one may answer an old retry, with this request's own reply still behind it.
            t.slipped |= frame.reply != t.held.frame.reply
            until = now + listening_time(self.delays.recent(link), on_wire)
            t.held = HeldBack(frame, now, max(t.held.until, until), False)
            return False
        copy_until = None if t.held else self.duplicates.doubted_until(t.exchange, data, t.request_end, now)
        listen = min(self.slips.listen_for(link, self.delays, on_wire, now - t.began_at, now), link.timeout)
        if self.slips.may_be_kept(t.exchange):
            t.slipped, copy_until = True, None
        elif copy_until is None and not listen:
            return True
        t.held = HeldBack(frame, now, max(now + listen, copy_until or now), copy_until is not None)
        return False

    # Ending a transaction

    def _end(self, t: OpenTransaction, frame: Frame | None, now: float) -> Outcome:
        self._open = None
        link, echo_end = t.exchange.link, t.echo_end(self.echo)
        if link.broadcast:
            self._pause_until = t.request_end + BROADCAST_PAUSE
            return Outcome(b"", b"")
        if t.exchange.write:
            self.talkers.written(link, now)
        if t.kind is ReplyKind.NONE and frame is None:
            self._stray = b"" if t.wait else t.buffer[echo_end:]
            return Outcome(b"", t.buffer[echo_end:])
        start = frame.start if frame else len(t.buffer)
        echo_end = echo_end if echo_end <= start else 0
        if t.frame and (not t.echo_misleads or (frame and self.echo.present is False)):
            self.echo.learn(link.address, t.frame, t.buffer[:start], frame is not None, now)
        late = self.late_replies.hear(t.buffer[echo_end:start], now, also_overdue=frame is None)
        self.duplicates.hear(t.buffer[echo_end:start], min(now, t.request_end), t.twin)
        due_until = t.request_end + 2 * link.timeout + self._quiet
        if frame is None:
            heard = rest = t.buffer if echo_end and self._is_from_device(t) else t.buffer[echo_end:]
            for each in late:
                rest = rest.replace(each, b"", 1)
            talked_over = bool(heard.strip(GLITCH)) and self.late_replies.has_cut_short(t.began_at)
            self._end_unanswered(t, due_until, now)
            return Outcome(None, heard, rest, slipped=t.slipped, talked_over=talked_over, bug=t.bug)
        self._end_answered(t, frame, due_until, now)
        return Outcome(frame.reply, t.buffer[echo_end:], lookalikes=len(t.lookalikes))

    def _is_from_device(self, t: OpenTransaction) -> bool:
        """Whether what looks like an echo is the device's odd reply. This only chooses the error's words."""
        link, request = t.exchange.link, t.exchange.request
        if self.echo.last_proof is not False or not t.exchange.write or t.bug:
            return False
        return bool(quirks_needed(t.codec, link.address, request, t.buffer))

    def _end_unanswered(self, t: OpenTransaction, due_until: float, now: float) -> None:
        due = self.late_replies.unanswered(t.exchange, t.series, due_until, wide=t.in_doubt)
        due.cut_short = t.wait < t.exchange.link.timeout
        self.slips.missing(t.exchange.link.address, now)
        self._longest_late = max(self._longest_late, t.hooks.longest_exchange)
        if t.slipped:
            self.slips.found()
        if now < self.last_byte_at + self._quiet and t.buffer:
            self._noise_at, self._noise_since = self.last_byte_at, t.first_heard_at

    def _end_answered(self, t: OpenTransaction, frame: Frame, due_until: float, now: float) -> None:
        link, data = t.exchange.link, t.buffer[frame.start : frame.end]
        took, reply_time = now - t.request_end, len(data) * self.char_time
        on_wire = len(t.frame) * self.char_time + reply_time
        self._after_reply = True
        # A reply that was whole when the bus woke may have been so for a while.
        was_watched = t.last_but_one_at != t.dozed_from
        self._keeps_pace = was_watched and now - t.first_heard_at > reply_time / 2
        # After a retry, a reply can come at any moment and a second is expected, so it teaches nothing.
        was_retry = self.late_replies.answered(t.exchange, t.series, due_until)
        if t.lookalikes:
            prompt = self.delays.is_prompt(link, took - reply_time)
            self.late_replies.pass_on(t.lookalikes, due_until, prompt)
            # If this was a late reply, the true one is right behind it, and must not be talked over.
            self._pause_until = now + min(listening_time(self.delays.recent(link), on_wire), link.timeout)
        elif not was_retry:
            too_soon = now < t.began_at + HASTE * on_wire or frame.start < t.early
            self.duplicates.accepted(t.exchange, data, took, too_soon, now)
            self.delays.learn(link, took - reply_time)
        if t.buffer[frame.end :]:
            self._hear_stray(t.buffer[frame.end :], self.last_byte_at)


def quiet_time(char_time: float) -> float:
    """After this long with no byte, an adapter is holding none back."""
    return max(BURST_PAUSE, (BURST_CHARS + 2) * char_time)


def _is_glitch(data: bytes) -> bool:
    """Whether this is no more than a line driver leaves as it switches."""
    return len(data) <= 2 and not data.strip(GLITCH)
