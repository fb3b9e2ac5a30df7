"""The keys of a profile, and the values that each takes."""

import math
import re
from collections.abc import Collection
from decimal import Decimal
from itertools import pairwise
from typing import Annotated, Literal, TypeVar

from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator

from bridge.files.text import Duration, Parser, Ranges, Section, nearest, parse_duration, show
from translators.points.profile import Profile
from translators.points.value_types import ByteType, Type, type_named
from translators.registry import PROTOCOLS, TRANSLATORS, missing_driver_note
from translators.steps.whole_values import MAX_WRITE

T = TypeVar("T")


def whole(text: str) -> int:
    """A whole number that TOML leaves as text: a key of `enum` or `recode`."""
    if not re.fullmatch(r"-?(0x[0-9a-f]{1,8}|[0-9]{1,10})", text.strip().lower()):
        raise ValueError(f"{show(text)} is not a whole number. Write it like 12 or 0x0C.")
    return int(text, 16 if "x" in text.lower() else 10)


def _number(value: object) -> Decimal:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError(f"must be a number, without quotes, not {show(value)}.")
    if abs(value) > 1e38 or math.isnan(value):
        raise ValueError(f"must be a number that a register can hold, not {show(value)}.")
    # From the digits, so that 0.1 is exact, and 10.0 is the same as 10.
    return Decimal(str(value).removesuffix(".0"))


def _gap(value: object) -> tuple[float | None, float | None]:
    found = re.fullmatch(r"([0-9]{1,4}(?:\.[0-9]+)?)\s*char(?:acter)?s?", str(value).strip().lower())
    return (None, float(found[1])) if found else (parse_duration(value), None)


def _invalid(value: object) -> int | None:
    if value is False:
        return None
    if type(value) is not int or not -0x8000 <= value <= 0xFFFF:
        raise ValueError(f"must be a 16-bit number or false, not {show(value)}.")
    return value & 0xFFFF


def _own_invalid(value: object) -> int | float | None:
    """Whether it fits is checked once the point's type is known."""
    if value is False:
        return None
    if type(value) not in (int, float):
        raise ValueError(f"must be a number or false, not {show(value)}.")
    assert isinstance(value, int | float)
    return value


def _backup(value: object) -> object:
    if not isinstance(value, bool) and value != "force":
        raise ValueError(f'must be true, false or "force", not {show(value)}.')
    return value


def _one_of(choices: Collection[str]) -> AfterValidator:
    """`choices` is looked at for each word, since a program may add to it later."""

    def check(word: str) -> str:
        if word.lower() not in choices:
            raise ValueError(
                f"must be one of {', '.join(choices)}, not {show(word)}.{nearest(word, choices)}"
                + missing_driver_note()
            )
        return word.lower()

    return AfterValidator(check)


def _write_blocks(blocks: tuple[range, ...]) -> tuple[range, ...]:
    ordered = sorted(blocks, key=lambda block: block.start)
    for block in ordered:
        if len(block) > MAX_WRITE:
            raise ValueError(
                f"one write holds at most {MAX_WRITE} registers, not {len(block)}. Check the range."
            )
    for block, following in pairwise(ordered):
        if following.start < block.stop:
            raise ValueError(f"register {following.start} is in two blocks. Make them one.")
    return tuple(ordered)


def _quirk(word: str) -> str:
    known = list(dict.fromkeys(quirk for protocol in PROTOCOLS.values() for quirk in protocol.quirks))
    if word.lower() not in known:
        raise ValueError(f"must be one of {', '.join(known)}, not {show(word)}.{nearest(word, known)}")
    return word.lower()


Number = Annotated[Decimal, PlainValidator(_number)]
Invalid = Annotated[int | None, PlainValidator(_invalid)]
Register = Annotated[int, Field(ge=0, le=0xFFFF)]
Many = Annotated[list[T], BeforeValidator(lambda value: value if isinstance(value, list) else [value])]
Function = Annotated[int, Field(ge=1, le=127)]
WordOrder = Literal["high-first", "low-first"]
Numbered = Annotated[str, AfterValidator(lambda key: str(whole(key)))]


def _conditions(value: object) -> object:
    """One condition or a list of them is short for a table that gives them no words."""
    listed = [value] if isinstance(value, str) else value
    if isinstance(listed, list) and all(isinstance(each, str) for each in listed):
        return dict.fromkeys(listed, "")
    if not isinstance(value, dict):
        raise ValueError(
            f'must be a condition in quotes, a list, or {{ "x == 3" = "words" }}, not {show(value)}.'
        )
    return value


Conditions = Annotated[dict[str, str], BeforeValidator(_conditions)]


class BitSpec(Section):
    """An entry of `bits`. A point takes the same keys."""

    bit: int | None = Field(default=None, ge=0, le=15)
    width: int | None = Field(default=None, ge=1, le=16)
    invert: bool = False
    momentary: bool = False
    backup: Annotated[bool | Literal["force"], PlainValidator(_backup)] = True
    write: Literal["stored", "command"] | None = None
    unit: str = ""
    scale: Number = Decimal(1)
    add: Number = Decimal(0)
    enum: dict[Numbered, str] = Field(default={})
    recode: dict[Numbered, int] = Field(default={})
    fault: Conditions = Field(default={})
    absent: Conditions = Field(default={})
    min: Number | None = None
    max: Number | None = None
    stop: Number | None = None
    hold: Number | None = None
    aliases: Many[str] = Field(default=[])
    description: str = ""


Bit = Annotated[BitSpec, BeforeValidator(lambda value: value if isinstance(value, dict) else {"bit": value})]


class PointSpec(BitSpec):
    """An entry of `points`."""

    # A pydantic model has a `register` of its own. None: this changes a point of an earlier layer.
    at: Register | None = Field(default=None, alias="register")
    step: int | None = Field(default=None, ge=1, le=0xFFFF)
    table: Literal["holding", "input", "coil", "discrete"] = "holding"
    type: Literal[Type, ByteType] = "uint16"
    # For a string, in registers.
    length: int | None = Field(default=None, ge=1, le=MAX_WRITE)
    byte: Literal["high", "low", "alone"] | None = None
    word_order: WordOrder | None = None
    byte_order: WordOrder | None = None
    decimals: str | None = None
    exponent: str | None = None
    sign_bit: bool = False
    invalid: Annotated[int | float | None, PlainValidator(_own_invalid)] = None
    min_count: Number | None = None
    max_count: Number | None = None
    masked: bool = False
    # The register differs from model to model. The point exists only for a device that gives one.
    template: bool = False
    bits: dict[str, Bit] = Field(default={})

    @property
    def size(self) -> int:
        """How many registers the point takes."""
        return self.length if self.type == "string" and self.length else type_named(self.type).registers


class Limits(Section):
    """What a device in the site file may override."""

    max_read: int = Field(default=125, ge=1, le=125)
    max_write: int = Field(default=123, ge=1, le=123)
    max_gap: int = Field(default=0, ge=0, le=123)
    functions: Annotated[Many[Function], Field(min_length=1)] | None = None
    word_order: WordOrder = "high-first"
    byte_order: WordOrder = "high-first"
    max_address: int | None = Field(default=None, ge=1, le=255)
    verify_writes: bool = False
    quirks: Many[Annotated[str, AfterValidator(_quirk)]] = Field(default=[])
    retry_delay: Duration = 0.0
    min_interval: Duration = 10.0
    write_blocks: Annotated[Ranges, AfterValidator(_write_blocks)] = ()


class Settings(Limits):
    """What a device in the site file may say to its profile, apart from the profile's own options."""

    numbering: Literal["reference", "wire", "one-based"] | None = None
    points: dict[str, object] = Field(default={})


class Overlay(Limits):
    """The keys that a `[when.NAME]` table may change."""

    description: str = ""
    translator: Annotated[str, _one_of(TRANSLATORS)] | None = None
    lacks: Many[Function] = Field(default=[])
    reply_delay: Duration = Profile.reply_delay
    timeout: Annotated[Duration, Field(gt=0)] | None = None
    retries: int | None = Field(default=None, ge=0, le=10)
    # Seconds, or characters.
    gap: Annotated[tuple[float | None, float | None], Parser(_gap, kind="duration")] = (None, None)
    rts: bool | None = None
    dtr: bool | None = None
    blocks: Ranges = ()
    reserved: Ranges = ()
    stored: Ranges = ()
    invalid: Invalid = None
    mirror: Register = 0
    measurements: Many[str] | None = None
    write_first: Many[str] = Field(default=[])
    running: str | None = None
    warnings: dict[str, str] = Field(default={})
    alarms: dict[str, str] = Field(default={})
    # Each point is checked on its own, so that one bad point does not hide the others' mistakes.
    points: dict[str, object] = Field(default={})
    record_points: dict[str, object] = Field(default={})
    # The protocol's driver checks what is inside.
    frames: dict[str, object] = Field(default={})


class ProfileSpec(Overlay):
    """The top level of a profile's file."""

    extends: str | None = None
    protocols: Many[Annotated[str, _one_of(PROTOCOLS)]] = Field(default=["rtu", "ascii"], min_length=1)
    options: dict[str, bool] = Field(default={})
    when: dict[str, object] = Field(default={})
