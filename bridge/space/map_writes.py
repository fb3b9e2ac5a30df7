"""What a client's write to a map reaches, and what it asks of each slot."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from bridge.common.bounded import RepeatFilter, remember
from bridge.common.clock import monotonic
from bridge.common.log import log
from bridge.config.blocks import Block, Slot
from bridge.devices.instrument import Instrument
from bridge.devices.outputs.last_values import MAX_CLIENTS, client_of
from bridge.devices.writes.write import Writer
from bridge.space.blocks import BlockView
from bridge.space.image import Image
from bridge.space.meanings import Register, register_of
from bridge.space.modes import BlockMode, SlotWrite
from bridge.space.written import WrittenRegister, WrittenRegisters
from translators import pdu
from translators.pdu import BIT_TABLES, Code, ModbusError, Span, Write
from translators.steps import writes


@dataclass
class UnitTable:
    """One table of a unit. If no map of the unit has `table`, holding and input registers are one."""

    image: Image[BlockView] = field(default_factory=Image)
    # By register: the slots that lie in it, from bit 0 up. A constant or a spare has no view.
    slots: dict[int, list[tuple[BlockView | None, Block, Slot]]] = field(default_factory=dict)
    # By the number of each map with `gaps = "ignore"`: from its first register to its last.
    lenient: dict[int, range] = field(default_factory=dict)

    def add_slot(self, block: Block, view: BlockView | None, slot: Slot) -> None:
        for at in range(slot.at, slot.at + slot.size):
            sharing = self.slots.setdefault(at, [])
            sharing.append((view, block, slot))
            if len(sharing) > 1:
                sharing.sort(key=lambda each: each[2].mask)

    def add(self, block: Block, view: BlockView | None) -> None:
        for slot in block.slots:
            self.add_slot(block, view, slot)
        if block.ignores_gaps and not block.overlay:
            known = self.lenient.get(block.number, range(block.at, block.at))
            start, stop = min(known.start, block.at), max(known.stop, block.at + block.stride)
            self.lenient[block.number] = range(start, stop)
            self.image.reserve(start, stop)

    def touched(self, span: Span) -> set[BlockView]:
        self.image.check(span)
        return set(self.image.views_in(span))


class Reach(NamedTuple):
    """What any write to one span reaches, in the order of its registers."""

    span: Span | None
    slots: list[tuple[BlockView, Slot]]
    spares: list[tuple[Block, Slot, WrittenRegister]]
    # The registers and fields that it spans to no effect.
    ignored: list[WrittenRegister]


class DecodedWrite(NamedTuple):
    """What a write asks of each slot, in the order of its registers, and the same sorted out by mode."""

    request: bytes
    change: Write | None
    reach: Reach
    values: list[SlotWrite]
    direct: list[SlotWrite]
    deferred: dict[BlockMode, list[SlotWrite]]
    # The instrument of each block in `deferred`.
    instruments: list[Instrument]
    # All that it reaches.
    registers: list[WrittenRegister]

    @property
    def is_plain(self) -> bool:
        """Whether it is only a write to devices, with nothing for the bridge to keep or to leave out."""
        if self.deferred or self.reach.spares or not self.direct:
            return False
        return not any(value.shares_a_switch for value in self.direct)


class WriteDecoder:
    """Decodes the writes to one unit."""

    def __init__(self, unit: int, written: WrittenRegisters) -> None:
        self._unit, self._written = unit, written
        # What takes the writes of each block that is not direct.
        self.modes: dict[BlockView, BlockMode] = {}
        # A PLC sends the same bytes again on every scan.
        self.latest = DecodedWrite(b"", None, Reach(None, [], [], []), [], [], {}, [], [])
        # The same for each slot, since a scan that differs from the last one does so in few values.
        self._last_written: dict[tuple[BlockView, int, int | None], tuple[tuple[int, ...], SlotWrite]] = {}
        self._repeats = RepeatFilter()

    def decode(self, request: bytes, change: Write, table: UnitTable) -> DecodedWrite:
        # All addresses are checked before any value is.
        reach = (
            self.latest.reach if change.span == self.latest.reach.span else self._reach(change.span, table)
        )
        values = [self._slot_write(view, slot, change) for view, slot in reach.slots]
        registers = [
            *(value.written for value in values),
            *(each[2] for each in reach.spares),
            *reach.ignored,
        ]
        write = DecodedWrite(request, change, reach, values, [], {}, [], registers)
        for value in values:
            if value.view.block.mode != "direct":
                write.deferred.setdefault(self.modes[value.view], []).append(value)
            elif value.setting:
                write.direct.append(value)
        write.instruments.extend(share[0].view.device.instrument for share in write.deferred.values())
        self.latest = write
        return write

    def _reach(self, span: Span, table: UnitTable) -> Reach:
        reach = Reach(span, [], [], [])
        # Each with its bit and its width.
        ignored: list[tuple[int, int | None, int]] = []
        is_lenient = any(span.start < each.stop and each.start < span.stop for each in table.lenient.values())
        for at in range(span.start, span.stop):
            if not (sharing := table.slots.get(at)):
                if not is_lenient:
                    raise ModbusError(Code.ILLEGAL_ADDRESS, f"no map has {pdu.places(span.table, at)}")
                ignored.append((at, None, 0))
                continue
            for view, block, slot in sharing:
                is_read_only = block.read_only or (view is not None and view.device.config.read_only)
                if block.ignores_gaps and (is_read_only or not slot.is_writable):
                    ignored.append((at, slot.bit, slot.width))
                elif is_read_only:
                    raise ModbusError(Code.ILLEGAL_FUNCTION, f"register {at} is in a read_only map or device")
                elif not slot.is_writable:
                    raise ModbusError(Code.ILLEGAL_ADDRESS, _read_only(slot, [each[2] for each in sharing]))
                elif slot.at < span.start or slot.at + slot.size > span.stop:
                    raise ModbusError(Code.ILLEGAL_ADDRESS, f"register {at} is only part of a longer point")
                elif slot.at == at and view:
                    reach.slots.append((view, slot))
                elif slot.at == at:
                    reach.spares.append((block, slot, self._written[register_of(block, slot)]))
        for at, bit, width in ignored:
            register = Register(self._unit, at, span.table in BIT_TABLES, bit)
            reach.ignored.append(self._written.unused(register, width))
        return reach

    def _slot_write(self, view: BlockView, slot: Slot, change: Write) -> SlotWrite:
        """A slot's share of a write. It is decoded only if it differs from the slot's last one."""
        first = slot.at - change.start
        words = change.values[first : first + slot.size]
        if slot.bit is not None:
            words = slot.words_in(words)
        key = view, slot.at, slot.bit
        if key not in self._last_written or self._last_written[key][0] != words:
            self._last_written[key] = words, self._decode(view, slot, words)
        return self._last_written[key][1]

    def _decode(self, view: BlockView, slot: Slot, words: tuple[int, ...]) -> SlotWrite:
        """Raises 03 for a value that cannot fit, whatever the device's decimals."""
        written = self._written[register_of(view.block, slot)]
        if slot.writes is None:
            return SlotWrite(view, slot, slot.reorder(words), None, written)
        setting = slot.setting_for(words)
        writes.check_early(setting)
        return SlotWrite(
            view, slot, words, setting, written, slot.bit is not None and written.meaning.has_stop
        )

    def without_carried_starts(self, write: DecodedWrite, writer: Writer) -> list[SlotWrite]:
        """The direct values that a client means.

        To change one field of a word, it must write all the others too. A start among those is left out if
        it is what the client wrote before: its machine may have been stopped since.
        """
        assert write.change
        client, meant = client_of(writer), []
        for value in write.direct:
            if value.shares_a_switch and value.setting:
                word, layout = (
                    write.change.values[value.slot.at - write.change.start],
                    value.view.device.instrument.layout,
                )
                changed = word ^ value.written.last_words.get(client, word)
                remember(value.written.last_words, client, word, MAX_CLIENTS)
                if (
                    changed
                    and not changed & value.slot.mask
                    and layout.starts(layout.of_setting(value.setting))
                ):
                    self._tell_of_carried_start(value, writer)
                    continue
            meant.append(value)
        return meant

    def _tell_of_carried_start(self, value: SlotWrite, writer: Writer) -> None:
        if self._repeats.allows((value.written, writer.name), monotonic()):
            log.info(
                "a start was not repeated",
                device=value.view.block.device,
                point=value.slot.source,
                client=writer.name,
                detail=f"the client changed only other bits of register {value.slot.at}",
            )


def _read_only(slot: Slot, sharing: Sequence[Slot]) -> str:
    if not any(each.is_writable for each in sharing):
        return f"{slot.spec} at register {slot.at} is read-only"
    return (
        f"register {slot.at} is only partly writable: {slot.spec} at bit {slot.bit} is read-only. "
        'With gaps = "ignore", its map would take the other bits'
    )
