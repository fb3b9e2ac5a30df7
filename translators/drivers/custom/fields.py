"""One field of a template, as it is written between braces: `{name:format option option}`."""

import re
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import cached_property
from typing import Literal

from translators.drivers.custom.checksums import ALGORITHMS, Checksum
from translators.drivers.custom.formats import (
    LONGEST_FIELD,
    LONGEST_NUMBER,
    MAX_FRAME,
    Binary,
    Choice,
    Digits,
    Format,
    Letter,
    Number,
    TextFormat,
    Value,
)
from translators.drivers.custom.notation import Mistake, Notation, parse_bytes

# The names that are not points.
ADDRESS, LENGTH, CHECKSUM = "address", "length", "checksum"
OWN_NAMES = (ADDRESS, LENGTH, CHECKSUM)
MAX_CHOICES = 32
_WHOLE = r"(0x[0-9a-f]{1,8}|[0-9]{1,10})"
_FORMATS = (
    "number, dec, hex, bin, uint8 to uint64, int8 to int64, float32, float64, bcd, letter, text, bytes "
    "and rest"
)
MAX_MEMBERS = 512
_SERIES = re.compile(r"(.*)\{([0-9]{1,5})\.\.([0-9]{1,5})\}(.*)")


@dataclass(frozen=True)
class Field:
    """A place in a frame whose bytes are not always the same."""

    # As the profile has it, for messages.
    written: str
    # Empty for a field whose value is not used.
    name: str
    format: Format
    # The wire has the value plus this.
    offset: int = 0
    # Instead of the value itself, the field may hold its sign (1 or -1), its power of ten or some bits.
    holds: Literal["value", "sign", "exponent", "bits"] = "value"
    checksum: Checksum | None = None
    lowest_bit: int = 0
    bit_count: int = 0
    # What the device sends in place of a number when it has none.
    fails: tuple[bytes, ...] = ()
    # For a field that repeats: its points, the field that says how many there are, and what parts them.
    members: tuple[str, ...] = ()
    count: str = ""
    between: bytes = b""

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the values that it has."""
        return self.members or ((self.name,) if self.name and self.name not in OWN_NAMES else ())

    @property
    def size(self) -> int | None:
        return None if self.members or self.fails else self.format.size

    @cached_property
    def longest(self) -> int:
        if self.members or self.format == Format(None):
            return MAX_FRAME
        return self.format.size or (LONGEST_FIELD if isinstance(self.format, TextFormat) else LONGEST_NUMBER)

    @property
    def usual_size(self) -> int:
        """A guess, for timing. A field of varying size is seldom more than a quarter of what it may be."""
        is_long = type(self.format) in (TextFormat, Format)
        one = self.format.size or (LONGEST_FIELD if is_long else LONGEST_NUMBER) // 4
        return (one + len(self.between)) * max(1, len(self.members))

    def read(self, data: bytes) -> Value | None:
        value = self.format.read(data)
        return value - self.offset if self.offset and isinstance(value, Decimal) else value

    def write(self, value: Value) -> bytes:
        return self.format.write(value + self.offset if self.offset and isinstance(value, Decimal) else value)

    @property
    def blank(self) -> Value:
        blank = self.format.blank
        return blank - self.offset if isinstance(blank, Decimal) else blank


class _Options:
    """The words after a field's format. Each is taken by what understands it, and none may be left."""

    def __init__(self, words: list[str]) -> None:
        self.left = words
        self.known: list[str] = []

    def flag(self, word: str) -> bool:
        self.known.append(word)
        given = word in map(str.lower, self.left)
        self.left = [each for each in self.left if each.lower() != word]
        return given

    def text(self, prefix: str) -> str:
        """Such as "count=cells". Its letter case is kept."""
        self.known.append(f"{prefix}...")
        for word in self.left:
            if word.lower().startswith(prefix) and word[len(prefix) :]:
                self.left.remove(word)
                return word[len(prefix) :]
        return ""

    def number(self, prefix: str, default: int) -> int:
        """Such as "poly=0x1021" or "+128"."""
        self.known.append(f"{prefix}N")
        for word in self.left:
            if found := re.fullmatch(re.escape(prefix) + _WHOLE, word.lower()):
                self.left.remove(word)
                return _whole(found[1])
        return default


def _whole(text: str) -> int:
    return int(text, 16 if "x" in text.lower() else 10)


def parse_field(inside: str, notation: Notation) -> Field:
    """`inside` is what stands between the braces."""
    written = f"{{{inside}}}"
    name, _, rest = inside.partition(":")
    try:
        field = _field(written, name.strip().lower(), rest, notation)
        return _with_members(field) if "{" in name else field
    except Mistake as mistake:
        raise Mistake(f"{written}: {mistake}") from None


def _with_members(field: Field) -> Field:
    found = _SERIES.fullmatch(field.name)
    if not found or not 0 <= int(found[3]) - int(found[2]) < MAX_MEMBERS:
        raise Mistake(f"write a series like cell{{1..16}}, with at most {MAX_MEMBERS} points.")
    if field.holds != "value" or field.fails or (isinstance(field.format, TextFormat) and not field.size):
        raise Mistake("only plain numbers, words and text of a fixed size can repeat. Write each field out.")
    head, first, last, tail = found.groups()
    numbers = range(int(first), int(last) + 1)
    return replace(field, members=tuple(f"{head}{number:0{len(first)}}{tail}" for number in numbers))


def _field(written: str, name: str, rest: str, notation: Notation) -> Field:
    if "|" in rest or re.fullmatch(r"[^ =]+=-?[0-9]+", rest):
        if name in (LENGTH, CHECKSUM):
            raise Mistake("this cannot be a list of words. Give it a format.")
        words = rest.removesuffix(" sign")
        choice = _choice(words, notation, needs_numbers=bool(name))
        return Field(written, name, choice, holds="value" if words == rest else "sign")
    words_left, algorithm = rest.split(), None
    if name == CHECKSUM:
        if not words_left or words_left[0].lower() not in ALGORITHMS:
            raise Mistake(f"after the colon, name one of {', '.join(ALGORITHMS)}.")
        algorithm = ALGORITHMS[words_left.pop(0).lower()]
        if not (words_left and re.match(r"(dec|hex|uint|bcd)[0-9]", words_left[0].lower())):
            words_left.insert(0, f"uint{algorithm.bits}")
    options = _Options(words_left[1:])
    field = Field(written, name, _format(words_left[0].lower() if words_left else "number", options))
    if isinstance(field.format, Number | Digits | Binary):
        field = replace(field, offset=options.number("+", 0) - options.number("-", 0))
    if algorithm:
        field = replace(field, checksum=_checksum(algorithm, options))
    elif isinstance(field.format, Digits | Binary) and name not in OWN_NAMES and options.flag("exponent"):
        field = replace(field, holds="exponent")
    if "{" in name:
        between = parse_bytes(options.text("between="), notation)
        field = replace(field, count=options.text("count=").lower(), between=between)
    elif isinstance(field.format, Number | Digits) and name not in OWN_NAMES:
        fails = filter(None, options.text("fails=").split(","))
        field = replace(field, fails=tuple(parse_bytes(word, notation) for word in fails))
    if options.left:
        takes = f"It takes {', '.join(options.known)}." if options.known else "Remove it."
        raise Mistake(f'"{options.left[0]}" is not an option of this field. {takes}')
    if name in OWN_NAMES and not holds_whole_numbers(field.format):
        raise Mistake(f"give the {name} the format of a whole number, such as dec2, hex2 or uint8.")
    if name in (LENGTH, CHECKSUM) and not field.size:
        raise Mistake(f"the {name} needs a fixed size, such as dec2 or hex2.")
    if name and type(field.format) is Format:
        raise Mistake("bytes and rest are skipped, and give no value. Leave the name out.")
    return field


def holds_whole_numbers(format: Format) -> bool:
    return isinstance(format, Digits | Choice | Letter) or (
        isinstance(format, Binary) and format.kind != "float"
    )


def _format(word: str, options: _Options) -> Format:
    found = re.fullmatch(r"([a-z]+)([1-9][0-9]{0,3})?(?:\.([0-9]{1,2}))?", word)
    kind, count = (found[1], int(found[2]) if found[2] else None) if found else ("", None)
    if not found or (found[3] and kind != "number"):
        kind = ""
    longest = {"text": LONGEST_FIELD, "bytes": MAX_FRAME, "bcd": 10, "bin": 32}
    longest |= dict.fromkeys(("number", "dec", "hex"), LONGEST_NUMBER // 2)
    if count and count > longest.get(kind, count):
        raise Mistake(f"{kind} goes up to {kind}{longest[kind]}.")
    if kind == "number" and found:
        decimals = int(found[3]) if found[3] else None
        return Number(count, decimals, options.flag("plus"), options.flag("zeros"), options.flag("comma"))
    if kind in ("dec", "hex"):
        twice = bool(count) and options.flag("twice")
        size = 2 * count if count and twice else count
        if kind == "dec":
            return Digits(size, 10, plus=options.flag("plus"), spaces=options.flag("spaces"), twice=twice)
        signed = bool(count) and options.flag("signed")
        return Digits(size, 16, signed=signed, lower=options.flag("lower"), twice=twice)
    if kind == "bin":
        return Digits(count, 2, low_first=options.flag("low-first"))
    if word == "letter":
        return Letter(1, b"a" if options.flag("lower") else b"A")
    if kind == "text":
        return TextFormat(count, options.flag("latin1"))
    if (kind == "bytes" and count) or word == "rest":
        return Format(count)
    if kind == "bcd" and count:
        return _binary("bcd", count, options)
    if kind in ("uint", "int") and count in range(8, 65, 8) and count:
        return _binary("uint" if kind == "uint" else "int", count // 8, options)
    if kind == "float" and count in (32, 64):
        return _binary("float", count // 8, options)
    raise Mistake(f'"{word}" is not a format. There are {_FORMATS}. bcd and bytes need a count, as in bcd4.')


def _binary(kind: Literal["uint", "int", "float", "bcd"], width: int, options: _Options) -> Binary:
    as_hex = options.flag("hex")
    return Binary(
        2 * width if as_hex else width,
        kind,
        low_first=options.flag("low-first"),
        swap_words=width in (4, 8) and options.flag("swap-words"),
        sign_bit=kind in ("uint", "bcd") and options.flag("sign-bit"),
        shift=options.number("bytes+", 0),
        as_hex=as_hex,
    )


def _checksum(algorithm: Checksum, options: _Options) -> Checksum:
    if algorithm.method == "crc":
        algorithm = replace(algorithm, poly=options.number("poly=", algorithm.poly))
    avoid = parse_bytes(options.text("avoid="), "hex")
    if len(avoid) > MAX_CHOICES:
        raise Mistake(f"avoid takes at most {MAX_CHOICES} bytes.")
    return replace(
        algorithm,
        avoid=avoid,
        start=options.number("start=", algorithm.start),
        negate=algorithm.negate != options.flag("negate"),
        invert=algorithm.invert != options.flag("invert"),
        and_mask=options.number("and=", -1),
        or_mask=options.number("or=", 0),
    )


def _choice(written: str, notation: Notation, needs_numbers: bool) -> Choice:
    numbers: dict[bytes, int] = {}
    for each in written.split("|"):
        found = re.fullmatch(rf"(.*)=(-?{_WHOLE})", each, re.IGNORECASE | re.DOTALL)
        if needs_numbers and not found:
            raise Mistake(f'"{each}" needs the number that it stands for, as in ST=1|US=0.')
        word = parse_bytes(found[1] if found else each, notation)
        if word in numbers:
            raise Mistake(f'"{each}" is there twice. Remove one.')
        numbers[word] = _whole(found[2]) if found else 0
    if len(numbers) > MAX_CHOICES or not 0 < max(map(len, numbers)) <= LONGEST_NUMBER:
        raise Mistake(f"give at most {MAX_CHOICES} words, of at most {LONGEST_NUMBER} bytes.")
    sizes = {len(word) for word in numbers}
    return Choice(sizes.pop() if len(sizes) == 1 else None, tuple(numbers.items()))
