"""Runs one transaction after another. It is pure: the time is an argument, and bytes are a return value.

Work arrives as jobs. A job is a translator, which asks for one exchange after another. The scheduler
chooses again before every transaction, so a Stop can enter in the middle of another client's long read:

    read A1 | read A2 | write B | read A3 | ...
                  ^ the write arrives, and waits only for the transaction that is on the wire

Each call of `step` does this:

1. If the open transaction has ended, `conclusion` gives its outcome to its job, or gives the job a retry.
2. `chooser` gives a job the next *turn*.
3. Once the line is clear, the turn goes on the wire. For some devices it has several frames: see `dialogue`.
"""

import math
from collections.abc import Sequence

from bridge.bus.chooser import Chooser
from bridge.bus.conclusion import Concluder, SentTurn
from bridge.bus.contacts import Contacts
from bridge.bus.dialogue import Dialogue
from bridge.bus.health.bus_health import BusHealth
from bridge.bus.job import Kind, Turn
from bridge.bus.line.wire import Outcome, Wire
from bridge.bus.open_jobs import OpenJobs
from bridge.bus.stats import Stats
from bridge.bus.transaction import TESTS
from translators.exchange import Mode, Notice
from translators.pdu import Code, ModbusError

# The kernel gets the processor for this long, to pass on a request that it was only just given.
HANDOVER = 0.001


class Scheduler:
    """The whole logic of one bus."""

    def __init__(self, wire: Wire, modes: Sequence[Mode] = (), share_reads: bool = True) -> None:
        self.wire = wire
        self.modes = modes
        self.stats = Stats(hooks_for=wire.hooks_for)
        # `notices` and `ended` are for the caller to empty.
        self.notices: list[Notice] = []
        self._jobs = OpenJobs(self.notices, share_reads)
        self.ended = self._jobs.ended
        self.queue = self._jobs.queue
        self.health = BusHealth(self.notices, wire.delays, self.stats.advice, share_reads)
        # When `step` is next needed, unless bytes or jobs come first.
        self.wake_at = -math.inf
        self.contacts = Contacts()
        parts = wire, modes, self._jobs, self.health, self.contacts
        self._chooser = Chooser(*parts, share_reads)
        self._concluder = Concluder(*parts, self.stats, self.notices)
        # submit(job, now) takes a job in.
        self.submit = self._chooser.add
        self._may_add_reads = share_reads
        # The transaction on the wire, and one that has ended but is not dealt with, with its end.
        self._current: SentTurn | None = None
        self._ended: tuple[SentTurn, Outcome, float] | None = None
        # The steps of the current turn, if it has several.
        self._dialogue: Dialogue | None = None
        # Whether a transaction is open, or jobs wait for the silence after one. Any thread may look.
        self.is_busy = False
        # When the port was lost, while it is.
        self._lost_at = math.inf

    @property
    def in_transaction(self) -> bool:
        return self._current is not None

    def is_in_last_moment(self, now: float, moment: float) -> bool:
        """Whether jobs are waiting for a silence that is about to end."""
        return self.is_busy and self._current is None and now < self.wake_at <= now + moment

    def settled(self, now: float) -> bool:
        """Whether the port can be closed with nothing half done, and no reply due for its next user."""
        due = self._current or now < self.wire.last_due_at
        return not (due or self.queue.writes) and all(mode.settled for mode in self.modes)

    def close(self, now: float) -> None:
        """Drop all but the writes that have reached the wire, and settle the gateways after those."""
        self._conclude()
        self._chooser.closing = True
        for job in self._jobs.waiting():
            if not job.whole.wrote:
                self._jobs.drop(job, "the bus is stopping", now)

    def abort(self, code: int, reason: str, now: float) -> None:
        """Fail every job, because the port has gone or can no longer be trusted."""
        self._conclude()
        if self._current:
            for mode in self.modes:
                mode.observe(self._current.turn.exchange, None, now)
        self._current, self.is_busy, self._lost_at = None, False, min(self._lost_at, now)
        self._dialogue = None
        self._jobs.left_wire(answered=False)
        self.wire.reset()
        for job in self._jobs.waiting():
            self._jobs.end(job, ModbusError(Code.NO_ANSWER if job.wrote else code, reason), now)

    def reopened(self, now: float, was_down: bool, remote: bool) -> None:
        """The port is open. `remote`: it is a converter, which may still hold replies from before."""
        self.health.reopened(afresh=was_down)
        self.wire.opened(now, remote, min(self._lost_at, now))
        self._lost_at = math.inf
        self.contacts.reopened()

    def hung_up(self, now: float) -> None:
        """A Modbus TCP device has closed the connection, and the jobs wait for the next one.

        A read that was under way is sent once more, and counts against nobody. A write never is: it may have
        been carried out.
        """
        self._conclude()
        if sent := self._current:
            outcome, attempt = self.wire.outcome(now), sent.turn.attempt
            if outcome or sent.turn.exchange.write or attempt.resent or not self._may_add_reads:
                self._end(sent, outcome or Outcome(None, b"", hung_up=True), now)
                self._conclude()
            else:
                attempt.resent, self._current = True, None
                self._jobs.left_wire(answered=False)
        self.wire.reset()

    def step(self, now: float) -> bytes | None:
        """Do what is due, and return the request to send now, if any."""
        wire, chooser, frame = self.wire, self._chooser, None
        self._conclude()
        if self._dialogue:
            if (frame := self._go_on(self._dialogue, now)) or self._dialogue:
                return frame
        elif self._current and (outcome := wire.outcome(now)):
            is_sweeping = outcome.reply and self._may_sweep_on(self._current.turn)
            self._end(self._current, outcome, now)
            if is_sweeping and (frame := self._start_next(now)):
                self.wake_at = now + HANDOVER
                return frame
            self._conclude()
        while wire.came_late:
            exchange, had_short_wait = wire.came_late.popleft()
            self.health.answered_late(exchange, had_short_wait, now)
            if not had_short_wait:
                self.stats.came_late(exchange.link, now)
        if now >= self._jobs.expire_at:
            self._jobs.expire(now)
        self.wake_at = wire.last_due_at if chooser.closing and wire.last_due_at > now else math.inf
        silence_ends_at = wire.last_byte_at + chooser.least_gap
        if not self._current and self.stats.answered_at == now < silence_ends_at and self.queue:
            # While the silence after a reply lasts, choosing would be work for nothing.
            self.wake_at = silence_ends_at
        elif not self._current:
            frame = self._start_next(now)
            self.is_busy, self.wake_at = self._current is not None, min(self.wake_at, chooser.wake_at)
        self.wake_at = now if self._dialogue else min(self.wake_at, self._jobs.expire_at, wire.wake_at())
        return frame

    def _may_sweep_on(self, answered: Turn) -> bool:
        """Whether the next request can go before a good reply is dealt with.

        With no silence to keep and only polls waiting, that changes nobody's turn. But it makes two devices'
        polls alternate. If replies name no sender, their equal ones would each be held back as a copy.
        """
        is_plain = not (self._chooser.least_gap or self.modes or self.queue.has_clients)
        return is_plain and not answered.exchange.link.anonymous

    def _go_on(self, dialogue: Dialogue, now: float) -> bytes | None:
        assert self._current
        frame = dialogue.advance(now)
        if dialogue.outcome:
            self._dialogue = None
            self.contacts.script_ended()
            self._end(self._current, dialogue.outcome, now)
            self._conclude()
        elif now >= self._jobs.expire_at:
            self._jobs.expire(now)
        self.wake_at = min(dialogue.wake_at, self._jobs.expire_at, self.wire.wake_at())
        return frame

    # Beginning a transaction

    def _start_next(self, now: float) -> bytes | None:
        chooser = self._chooser
        chooser.prepare(self._ended[0].turn.job.link.address if self._ended else None, now)
        while turn := chooser.choose(now):
            link = turn.exchange.link
            if now >= (clear_at := self.wire.clear_at(link)):
                if link.line is None or self.wire.is_set_for(link):
                    try:
                        return self._begin(turn, now)
                    except Exception as bug:
                        self._jobs.fail(turn.job, bug, now)
                        continue
                # The caller switches the port, and then the choice is made again.
                self.wake_at = now
                break
            if now < (jammed_at := self.wire.jammed_at(link)):
                # Choose again then: a write may have come meanwhile.
                self.wake_at = min(self.wake_at, clear_at, jammed_at)
                break
            self._jobs.advance(turn.job, turn.job.unsent(self._jammed(link.address, now)), now)
        if self.modes:
            self.wake_at = min(self.wake_at, chooser.next_upkeep_at())
        return None

    def _jammed(self, address: int, now: float) -> str:
        """A request cannot be sent. Returns the reason in words."""
        self.contacts.lose_all()
        return self.stats.jammed(address, now)

    def _begin(self, turn: Turn, now: float) -> bytes:
        if has_dialogue := turn.exchange.link.memory is not None:
            # Its first frame goes at the next `step`.
            script, record = self.contacts.script_for(turn), self._concluder.record_step
            frame, self._dialogue = b"", Dialogue(turn, script, self.wire, record, self._jammed, now)
        else:
            frame = self.wire.begin(turn.exchange, turn.series, now, turn.wait)
        self._jobs.begin(turn, now)
        if turn.exchange.link.broadcast:
            self._jobs.drop_overtaken(turn.job, now)
        self._current, self._chooser.resume = SentTurn(turn, frame, now, has_dialogue), None
        return frame

    # Dealing with a transaction that has ended

    def _end(self, sent: SentTurn, outcome: Outcome, now: float) -> None:
        self._current, self._ended = None, (sent, outcome, now)
        # A test or a check is the bus's own idea. Its answer must not excuse a write from its deadline.
        self._jobs.left_wire(answered=bool(outcome.reply) and sent.turn.purpose not in TESTS)

    def _conclude(self) -> None:
        if self._ended is None:
            return
        (sent, outcome, now), self._ended = self._ended, None
        job, exchange = sent.turn.job, sent.turn.exchange
        try:
            is_sure = self._concluder.conclude(sent, outcome, now, self._chooser.closing)
        except Exception as bug:
            self._jobs.fail(job, bug, now)
            return
        if self._chooser.closing and not job.whole.wrote:
            self._jobs.drop(job, "the bus is stopping", now)
        if job.kind is Kind.WRITE and job.attempt and outcome.reply:
            is_ready_to_write = job.attempt.exchange.write and not exchange.write
            if not sent.turn.is_own or not is_sure or is_ready_to_write:
                self._chooser.resume = job
