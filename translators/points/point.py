"""A point: one named value of a device, and how it lies in registers.

A value has three forms. For a temperature with `scale = 0.1`:

    registers     (00FDH,)    as on the wire
    raw value     253         the device's own number: see `raw_value` and `encode`
    value         25.3        in engineering units, raw x step + add: see `Reading`

The step is the point's scale. Where the device says how many decimals a value has, the step is also
divided by ten for each of them. An exponent is a number of decimals with the opposite sign.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Context, Decimal
from functools import cached_property
from typing import Literal, NamedTuple

from translators import pdu
from translators.pdu import Code, ModbusError, Span, Table
from translators.points.value_types import TYPES, round_half_up, text_of
from translators.points.value_types import Type as Type
from translators.points.words import (
    field_limits,
    from_field,
    from_sign_and_magnitude,
    to_field,
    to_sign_and_magnitude,
)
from translators.points.words import from_words as from_words
from translators.points.words import swapped as swapped
from translators.points.words import to_words as to_words

# No device has more decimals than this, or fewer than its negative. A number beyond it, such as 7FFFH or
# 8000H, is a device's way to say "not available", or shows that the profile names the wrong register.
MAX_DECIMALS = 10
# Decimal arithmetic keeps 28 digits, which is too few for a 64-bit number times a scale. Numbers from
# _LARGE up get enough digits for the longest string that one read can bring.
_LARGE = 2**32
_EXACT = Context(prec=700)

# In a custom protocol, the point of this name gives the unit of the floats that have none of their own.
SENT_UNIT = "unit"

# One register or bit of a device, and the contents of some of them.
Cell = tuple[Table, int]
Words = Mapping[Cell, int]


@dataclass(frozen=True)
class Condition:
    """A test of the raw value of `point` against `value`. With `equal` false it holds when the test fails."""

    point: "Point"
    value: int | Decimal
    equal: bool = True
    # "&" tests whether any of the bits of `value` is set.
    test: Literal["==", "<", ">", "&"] = "=="
    # What it means to a person, such as "probe failed".
    words: str = ""
    # As one of a point's faults: the input is disabled, or the model lacks the point. Nothing has failed.
    absent: bool = False

    def holds(self, words: Words) -> bool:
        return self.point.within(words) and self.holds_for(raw_value(self.point, words))

    def holds_for(self, raw: Decimal) -> bool:
        match self.test:
            case "<":
                passed = raw < self.value
            case ">":
                passed = raw > self.value
            case "&":
                passed = bool(int(raw) & int(self.value))
            case _:
                passed = raw == self.value
        return passed == self.equal

    @property
    def phrase(self) -> str:
        """What follows the point's name in a sentence, such as "is not 2"."""
        if self.test == "&":
            return f"has any of the bits {int(self.value):04X}H"
        relation = {"<": "below ", ">": "above "}.get(self.test, "")
        return f"is {'' if self.equal else 'not '}{relation}{self.value}"


class NotAMeasurement(ModbusError):
    """One of a point's `faults` holds, as when its sensor is broken."""

    def __init__(self, fault: Condition, found: Decimal) -> None:
        message = fault.words or f"not a measurement: {fault.point.name} is {found}"
        super().__init__(Code.ILLEGAL_VALUE, message)
        self.fault = fault
        # The raw value of the fault's point.
        self.found = found


@dataclass(frozen=True)
class Point:
    """Where a value lies in a device, what it means, and whether it may be written."""

    name: str
    register: int
    table: Table = Table.HOLDING
    type: Type = "uint16"
    low_first: bool = False
    # A field inside one register: `width` bits from `bit` up, signed if `type` is. Width 0 is the whole.
    bit: int = 0
    width: int = 0
    invert: bool = False
    # (as on the wire, as clients see it). A value that is not listed is a fault; a write takes the first fit.
    recode: tuple[tuple[int, int], ...] = ()
    scale: Decimal = Decimal(1)
    # The point whose raw value is this one's number of decimals, or its exponent: see `is_exponent`.
    decimals: "Point | None" = None
    unit: str = ""
    enum: tuple[tuple[int, str], ...] = ()
    # While any of these holds, the value is not a measurement. Those that are `absent` come first.
    faults: tuple[Condition, ...] = ()
    # The bits with which the device says that it has no such point: all its registers, highest first.
    invalid: int | None = None
    write: Literal["stored", "command"] | None = None
    # The field is in the high byte, and the same bits of the low byte say what a write changes.
    masked: bool = False
    # Bits of this register that act each time they are written, so a write of another bit leaves them 0.
    momentary: int = 0
    # Limits for writes, in engineering units.
    minimum: Decimal | None = None
    maximum: Decimal | None = None
    description: str = ""
    # For a string: how many registers it takes.
    length: int = 0
    # The two bytes of each register are the other way round.
    swap_bytes: bool = False
    # Added to the scaled value.
    add: Decimal = Decimal(0)
    # For a stored point. False: a backup leaves it out, and a restore leaves it alone. "force": nobody knows
    # what it means, so a restore changes it only when forced.
    backup: bool | Literal["force"] = True
    # The value that brings its machine to rest, in engineering units. Any other value may start it.
    stop: Decimal | None = None
    # In a custom protocol: requests carry the last value written to it, and this one until there is one.
    hold: Decimal | None = None
    # As another point's `decimals`: its raw value is that point's power of ten, so -1 means one decimal.
    is_exponent: bool = False
    # The top bit is a minus sign, and the other bits are the magnitude.
    sign_bit: bool = False
    # For a field: the bits of its register that are compared with `invalid`. 0: all of them.
    invalid_mask: int = 0
    # For a signed low byte that is alone in its register: the high byte may repeat its sign.
    sign_extended: bool = False
    # Limits for writes, as raw values, where they cannot be put as `minimum` and `maximum`.
    count_limits: tuple[Decimal | None, Decimal | None] = (None, None)
    # A register list does not say whether its limits are raw values, so both readings apply.
    limits_in_doubt: bool = False

    def __hash__(self) -> int:
        """Points are keys in every poll, and hashing all their fields would take ten times as long."""
        return hash((self.name, self.register))

    @property
    def exponent(self) -> "Point | None":
        """The point whose raw value is this one's power of ten."""
        return self.decimals if self.decimals and self.decimals.is_exponent else None

    @property
    def bits(self) -> int:
        """How many bits its raw value has."""
        return 1 if self.table in pdu.BIT_TABLES else self.width or 16 * self.span.size

    @property
    def is_limited(self) -> bool:
        return any(end is not None for end in (self.minimum, self.maximum, *self.count_limits))

    @cached_property
    def span(self) -> Span:
        return Span(self.table, self.register, self.length or TYPES[self.type].registers)

    @cached_property
    def cells(self) -> tuple[Cell, ...]:
        return tuple(self.span.cells)

    # Not cached: a point that held itself could never be freed, once a reload has frozen it.
    @property
    def sources(self) -> tuple["Point", ...]:
        """This point, and those that must be read with it to know what it means."""
        decimals = (self.decimals,) if self.decimals else ()
        return (self, *decimals, *(fault.point for fault in self.faults))

    @cached_property
    def needs(self) -> frozenset[Cell]:
        """The registers of all its sources."""
        return frozenset(cell for source in self.sources for cell in source.cells)

    @property
    def mask(self) -> int:
        """Its bits within its register."""
        ones = (1 << (self.width or 16)) - 1
        return self.wire_order(ones << self.bit)

    @property
    def change_mask(self) -> int:
        """For a masked field: the bits of the other byte that tell the device to change it."""
        return swapped(self.mask) if self.masked else 0

    def wire_order(self, register: int) -> int:
        """A register with its bytes swapped, if the device swaps them. This works in both directions."""
        return swapped(register) if self.swap_bytes else register

    def text(self, raw: Decimal) -> str | None:
        """What a raw value says in words: a string's text, or the name that `enum` gives it."""
        if self.type == "string":
            return text_of(raw, self.span.size)
        return next((text for number, text in self.enum if number == raw), None)

    def within(self, words: Words) -> bool:
        """Whether `words` has all of its own registers."""
        return all(cell in words for cell in self.cells)


class Reading(NamedTuple):
    """A point's value as it was read."""

    raw: Decimal
    # What one count of `raw` is worth in engineering units.
    step: Decimal
    add: Decimal = Decimal(0)

    @property
    def value(self) -> Decimal:
        """In engineering units."""
        small = -_LARGE < self.raw < _LARGE
        scaled = self.raw * self.step if small else _EXACT.multiply(self.raw, self.step)
        return _EXACT.add(scaled, self.add) if self.add else scaled


def to_raw(point: Point, value: Decimal, step: Decimal) -> Decimal:
    """The raw value for one in engineering units, not rounded yet: the reverse of `Reading.value`."""
    scaled = _EXACT.subtract(value, point.add) if point.add else value
    return scaled if step == 1 else scaled / step


def raw_value(point: Point, words: Words) -> Decimal:
    """The device's own number for a point: no scale and no decimals, and a bit is 1 when active."""
    registers = tuple(words[cell] for cell in point.cells)
    if point.swap_bytes:
        registers = tuple(map(point.wire_order, registers))
    if point.invalid is not None and _is_invalid(point, registers):
        raise ModbusError(Code.ILLEGAL_ADDRESS, f"the device does not have {point.name}")
    if point.width:
        bits = (~registers[0] if point.invert else registers[0]) >> point.bit
        number = Decimal(from_field(point.type, bits, point.width, point.sign_bit))
    elif point.sign_bit:
        number = from_sign_and_magnitude(point.type, registers, point.low_first)
    else:
        number = from_words(point.type, registers, point.low_first)
    if not point.recode:
        return number
    for wire, seen in point.recode:
        if wire == number:
            return Decimal(seen)
    raise ModbusError(Code.ILLEGAL_VALUE, f"the device gives {number} for {point.name}, which has no meaning")


def _is_invalid(point: Point, registers: tuple[int, ...]) -> bool:
    pattern = int.from_bytes(pdu.pack(registers[::-1] if point.low_first else registers))
    return (pattern & point.invalid_mask if point.invalid_mask else pattern) == point.invalid


def step(point: Point, words: Words) -> Decimal:
    """What one count of the raw value is worth in engineering units. Absurd decimals raise 03."""
    return step_for(point, raw_value(point.decimals, words)) if point.decimals else point.scale


def step_for(point: Point, given: Decimal) -> Decimal:
    """The step of a point whose decimals, or whose exponent, have this raw value."""
    assert point.decimals
    if abs(given) > MAX_DECIMALS:
        role = "exponent" if point.exponent else "number of decimals"
        reason = f"{point.decimals.name} is {given}, which cannot be the {role} of {point.name}"
        raise ModbusError(Code.ILLEGAL_VALUE, reason)
    power = int(given if point.exponent else -given)
    # `scaleb` would write 100 as 1E+2.
    return point.scale * Decimal(10**power) if power > 0 else point.scale.scaleb(power)


def decode(point: Point, words: Words) -> Reading:
    """A point's value. One that the device lacks, or that is not a measurement, raises ModbusError."""
    if not point.within(words) or (point.decimals and not point.decimals.within(words)):
        raise ModbusError(Code.ILLEGAL_ADDRESS, f"the device does not give {point.name}")
    for fault in point.faults:
        if fault.holds(words):
            raise NotAMeasurement(fault, raw_value(fault.point, words))
    return Reading(raw_value(point, words), step(point, words), point.add)


def encode(point: Point, raw: Decimal) -> tuple[int, ...]:
    """The registers for a raw value; for a field, its bits in their place with the others 0."""
    if point.recode:
        wires = [wire for wire, seen in point.recode if seen == raw]
        if not wires:
            raise ModbusError(Code.ILLEGAL_VALUE, f"{point.name} cannot be {raw}")
        raw = Decimal(wires[0])
    width = 1 if point.table in pdu.BIT_TABLES else point.width
    if width:
        registers: tuple[int, ...] = (_field_bits(point, width, raw),)
    elif point.sign_bit:
        registers = to_sign_and_magnitude(point.type, raw, point.low_first)
    else:
        registers = to_words(point.type, raw, point.low_first, point.length)
    return tuple(map(point.wire_order, registers))


def _field_bits(point: Point, width: int, raw: Decimal) -> int:
    """A register with a field of `width` bits set to `raw`. A value that does not fit raises 03."""
    lowest, highest = field_limits(point.type, width, point.sign_bit)
    whole = round_half_up(raw)
    # A single bit is not rounded: 0.6 must not switch anything on.
    fits = raw in (0, 1) if width == 1 else lowest <= whole <= highest
    if not fits:
        raise ModbusError(Code.ILLEGAL_VALUE, f"{point.name} takes {lowest} to {highest}, not {raw}")
    field = to_field(whole, width, point.sign_bit)
    return (field ^ (1 << width) - 1 if point.invert else field) << point.bit
