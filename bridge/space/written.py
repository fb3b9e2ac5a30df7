"""The registers that clients have written: what each meant then, when that was, and the clients' last values.

A PLC goes on writing the same words to the same register, whatever a reload or a restart does. So this is
kept by register, and `adopt` decides what each is worth in a new site:

    the register                    the clients' last values
    means the same                  stay
    means something else            stay, so a standing value is only noted until it changes
    is gone                         are kept, in case it comes back. They also go wherever its point now is
    was being refused, and now      are what was being refused. So a reload that mends a map does not set
    has a command                   off a standing Run
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from bridge.common.bounded import remember
from bridge.common.clock import monotonic
from bridge.common.log import log
from bridge.devices.identity import Comparison
from bridge.devices.outputs.last_values import (
    REPEATS,
    SILENCE,
    ClientValue,
    Doubt,
    LastValues,
    Reason,
    StandingValue,
    Verdict,
    client_of,
)
from bridge.devices.state_file import StateFile
from bridge.devices.writes.write import Writer
from bridge.space.meanings import WHOLE_UNIT, Meaning, Meanings, Register, unused
from translators import pdu

# A reload must not change the meaning of a register that was written this many seconds ago or less.
IN_USE_FOR = 60.0
# Of the registers that the site no longer has, and of the requests that keep being refused.
MAX_GONE = 4096
MAX_REFUSED = 256
# Of the unused registers that clients begin to write under one site.
MAX_UNUSED = 4096


@dataclass(eq=False)
class WrittenRegister:
    """One slot of a map, or one whole unit."""

    meaning: Meaning
    written_at: float = -math.inf
    # Who wrote it last, as a failsafe would name them. The state file has the one that it has last seen.
    client: str = ""
    # Only for an output or `apply`.
    clients: LastValues = field(default_factory=LastValues)
    # Its meaning has changed, and no client has changed its value since.
    has_new_meaning: bool = False
    # The site has lacked it. When it is back, a level is sent afresh.
    was_away: bool = False
    # Only for a spare: what was last written to it.
    content: tuple[int, ...] | None = None
    # Only for a direct field that can start a machine: the whole register, as each client last wrote it.
    last_words: dict[str, int] = field(default_factory=dict)

    def to_save(self) -> list[StandingValue]:
        """For the state file. Of a level it needs only who writes it, and the values change too often."""
        return self.standing(self.meaning.is_action or self.has_new_meaning) if self.clients else []

    def standing(self, with_words: bool) -> list[StandingValue]:
        if not self.clients:
            return [StandingValue(self.client, None)] if self.client else []
        values = self.clients.standing()
        return (
            values if with_words else list(dict.fromkeys(StandingValue(each.client, None) for each in values))
        )


class _Refused(NamedTuple):
    """The latest of some refused writes in a row."""

    write: pdu.Write
    at: float
    times: int
    # What the client has since written with success, in the same unit.
    taken_since: set[pdu.Span]

    def is_overtaken_at(self, at: int) -> bool:
        table = self.write.span.table
        return any(span.table is table and span.start <= at < span.stop for span in self.taken_since)


class MeaningChange(NamedTuple):
    """A register that a new site would understand differently."""

    register: Register
    old: Meaning
    new: Meaning

    def __str__(self) -> str:
        old, new = self.old.name, self.new.name
        if old == new and self.old.location != self.new.location:
            old, new = (
                f"{each.name} at address {each.location.address} of {each.location.line}"
                for each in (self.old, self.new)
            )
        elif old == new:
            old, new = (f"{each.name} ({_detail(each)})" for each in (self.old, self.new))
        return f"{self.register} changes from {old} to {new}"


def change_at(register: Register, old: Meaning, meanings: Meanings) -> MeaningChange | None:
    """How a site would misunderstand a write that meant `old`. One that it refuses is not misunderstood."""
    for there, new in meanings.covering(register, old.size).items():
        if _bits(register, old) & _bits(there, new) and (there != register or old.is_changed_by(new)):
            return MeaningChange(register, old, new)
    return None


def _bits(register: Register, meaning: Meaning) -> int:
    """Those of its register that a meaning is about."""
    return 0xFFFF if register.bit is None else (1 << meaning.width) - 1 << register.bit


class WrittenRegisters:
    """All those of the running site. It outlives a reload, and the state file has what outlives a restart."""

    def __init__(self, state_file: StateFile) -> None:
        self.registers: dict[Register, WrittenRegister] = {}
        # Clients may have had last values before the start that the state file has lost.
        self.has_lost_values = False
        self._state_file = state_file
        self._meanings: Meanings | None = None
        self._refused: dict[tuple[str, int, pdu.Span], _Refused] = {}
        # Once there is no more room, one record stands for all further unused registers.
        self._room_for_unused, self._other_unused = MAX_UNUSED, WrittenRegister(unused(0))

    def __getitem__(self, register: Register) -> WrittenRegister:
        """The site must have the register."""
        if (written := self.registers.get(register)) is None:
            assert self._meanings
            written = WrittenRegister(self._meanings.covering(register)[register])
            self.registers[register] = written
        return written

    def unused(self, register: Register, width: int) -> WrittenRegister:
        """A register or a field that the site ignores. What stands there must not act if it gets a point."""
        written = self.registers.get(register)
        if written is None or written.meaning != unused(width):
            if self._room_for_unused <= 0:
                return self._other_unused
            self._room_for_unused -= 1
            written = self.registers[register] = WrittenRegister(unused(width))
        return written

    # Clients' writes

    def judge(
        self, written: WrittenRegister, writer: Writer, value: ClientValue, arrived_at: float
    ) -> Verdict:
        if not written.meaning.is_action:
            doubt = Doubt.KNOWN_CLIENTS if written.has_new_meaning else Doubt.NONE
        else:
            doubt = Doubt.ALL if self.has_lost_values or self._state_file.trouble else Doubt.KNOWN_CLIENTS
        return written.clients.judge(writer, value, arrived_at, doubt)

    def take(
        self, written: WrittenRegister, writer: Writer, value: ClientValue, arrived_at: float
    ) -> Verdict:
        """Note a write to an output or to `apply`, and say what it amounts to."""
        now = monotonic()
        if routine := written.clients.take_routine(writer, value, arrived_at, now):
            return routine
        verdict = self.judge(written, writer, value, arrived_at)
        saved = written.to_save() if self._state_file.path else None
        written.clients.note(writer, value, verdict, now)
        written.has_new_meaning &= verdict.reason is not Reason.CHANGED
        if saved is not None and saved != written.to_save():
            self._state_file.changed()
        if verdict.reason is Reason.DOUBTED and (any(value.words) or not value.is_apply):
            detail = f"it may be a standing value, so {written.meaning.name} gets nothing until it changes"
            log.warning(
                "a first value was only noted", client=writer.name, value=list(value.words), detail=detail
            )
        return verdict

    def note_write(self, registers: Iterable[WrittenRegister], writer: Writer, arrived_at: float) -> None:
        """A client has written to registers of any kind."""
        client = client_of(writer)
        for written in registers:
            if not written.client:
                self._state_file.changed()
            written.written_at, written.client = arrived_at, client

    def note_refusal(self, writer: Writer, unit: int, request: bytes, now: float) -> None:
        if write := pdu.written(request):
            key = client_of(writer), unit, write.span
            earlier = self._refused.get(key)
            times = earlier.times + 1 if earlier and now - earlier.at < SILENCE else 1
            remember(self._refused, key, _Refused(write, now, times, set()), MAX_REFUSED)

    def note_acceptance(self, writer: Writer, unit: int, request: bytes, now: float) -> None:
        """A write has not been refused. What was refused before is no longer its client's last word there."""
        if not self._refused or not (write := pdu.written(request)):
            return
        self._refused = {key: each for key, each in self._refused.items() if now - each.at < SILENCE}
        own = client_of(writer), unit
        for key, refused in self._refused.items():
            if key[:2] == own and len(refused.taken_since) < MAX_REFUSED:
                refused.taken_since.add(write.span)

    # From site to site

    def in_use_and_changed(
        self, meanings: Meanings, comparison: Comparison, now: float
    ) -> list[MeaningChange]:
        in_use = {at: each for at, each in self.registers.items() if now - each.written_at <= IN_USE_FOR}
        changes = [change_at(at, each.meaning.seen_from(comparison), meanings) for at, each in in_use.items()]
        words: dict[Register, list[object]] = {}
        for at, each in in_use.items():
            if at.bit is not None:
                words.setdefault(at._replace(bit=None), []).append(each.meaning.seen_from(comparison).target)
        for word, targets in words.items():
            # A bit that no slot had is written all the same. A point may have moved there, or a direct map
            # may now take it for a start.
            for there, new in meanings.covering(word).items():
                is_risky = new.target in targets or (new.has_stop and new.mode == "direct")
                if is_risky and there.bit is not None and there not in in_use:
                    changes.append(MeaningChange(there, unused(new.width), new))
        return [change for change in changes if change]

    def adopt(self, meanings: Meanings, comparison: Comparison, now: float) -> None:
        earlier, self.registers, self._meanings = self.registers, {}, meanings
        self._room_for_unused = MAX_UNUSED
        gone = [at for at, written in earlier.items() if not self._keep(at, written, comparison)]
        kept = set(self.registers)
        for register, old in earlier.items():
            heirs = meanings.covering(register, old.meaning.size)
            if register.at == WHOLE_UNIT and register not in kept and not register.through:
                heirs |= meanings.in_maps(register.unit)
            for there, meaning in heirs.items():
                # This also finds a new bit in a register that is being written.
                if there not in kept:
                    is_alike = (meaning.size, meaning.width) == (old.meaning.size, old.meaning.width)
                    self._hand_on(old, there, meaning, now, there == register and is_alike)
        self._follow_moves({at: earlier[at] for at in gone}, kept, now)
        self._note_refused_commands(now)
        for register in [at for at in gone if at not in self.registers][-MAX_GONE:]:
            if register not in meanings.covering(register):
                self.registers[register] = earlier[register]
                earlier[register].was_away = True
        self._state_file.changed()

    def _keep(self, register: Register, written: WrittenRegister, comparison: Comparison) -> bool:
        assert self._meanings
        old = written.meaning = written.meaning.seen_from(comparison)
        new = self._meanings.covering(register).get(register)
        if new is None or old.is_changed_by(new):
            return False
        if old.mode != new.mode:
            written.clients = LastValues()
        elif written.was_away:
            standing, written.clients = written.to_save(), LastValues()
            written.clients.restore(standing, monotonic())
        written.meaning, written.was_away, self.registers[register] = new, False, written
        return True

    def _hand_on(
        self, old: WrittenRegister, register: Register, meaning: Meaning, now: float, with_words: bool
    ) -> None:
        """Have a register with a new meaning take its clients' next values for standing ones."""
        if meaning.mode == "output" or meaning.is_action:
            heir = self[register]
            heir.has_new_meaning = True
            heir.clients.restore(old.standing(with_words), now)

    def _follow_moves(self, gone: dict[Register, WrittenRegister], kept: set[Register], now: float) -> None:
        assert self._meanings
        by_target: dict[object, list[WrittenRegister]] = {}
        for written in gone.values():
            if written.clients:
                by_target.setdefault(written.meaning.target, []).append(written)
        for register, meaning in self._meanings if by_target else ():
            for old in () if register in kept else by_target.get(meaning.target, ()):
                if meaning.mode == old.meaning.mode:
                    knows_words = meaning.form == old.meaning.form and (meaning.is_action or not old.was_away)
                    self[register].clients.restore(old.standing(knows_words), now)
                    self[register].has_new_meaning |= old.has_new_meaning

    def _note_refused_commands(self, now: float) -> None:
        for client, register, words in self._standing_refusals(now):
            written = self[register]
            others = [each for each in written.clients.standing() if each.client != client]
            written.clients = LastValues()
            written.clients.restore([*others, StandingValue(client, words, is_repeating=True)], now)

    def _standing_refusals(self, now: float) -> Iterator[tuple[str, Register, tuple[int, ...]]]:
        assert self._meanings
        for (client, unit, span), refused in self._refused.items():
            if refused.times < REPEATS or now - refused.at >= SILENCE:
                continue
            start = Register(unit, span.start, span.table in pdu.BIT_TABLES)
            for register, meaning in self._meanings.covering(start, span.size).items():
                is_whole = span.start <= register.at <= span.stop - meaning.size
                if meaning.is_action and is_whole and not refused.is_overtaken_at(register.at):
                    words = tuple(refused.write.values[register.at - span.start :][: meaning.size])
                    if register.bit is not None:
                        words = ((words[0] & _bits(register, meaning)) >> register.bit,)
                    yield client, register, words


def _detail(meaning: Meaning) -> str:
    return f"its register {meaning.field.register} as {meaning.form}" if meaning.field else meaning.form
