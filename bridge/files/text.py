"""Files and values as people write them, and what to tell them when one is wrong."""

import codecs
import difflib
import re
import stat
import tomllib
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError, model_validator
from pydantic_core import ErrorDetails

from bridge.files.errors import ConfigError, Problem
from bridge.files.sources import note_source

MAX_BYTES = 1 << 20
# The TOML parser's memory grows with the square of the number of dots in a key.
MAX_KEY_DOTS = 32
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}\.){{{MAX_KEY_DOTS + 1}}}", re.MULTILINE)
_SECONDS = {"ms": 0.001, "s": 1, "sec": 1, "min": 60, "h": 3600, "d": 86400}
_YEAR = 365 * 86400
_WHOLE = r"(0x[0-9a-f]{1,8}|[0-9]{1,18})"
_RANGE = re.compile(rf"{_WHOLE}(?:\s*(?:[-\u2010-\u2015\u2212]|\.\.)\s*{_WHOLE})?", re.IGNORECASE)
_KINDS = {
    "bool_type": "true or false, without quotes",
    "int_type": "a whole number, without quotes",
    "float_type": "a number, without quotes",
    "string_type": "text in quotes",
    "list_type": "a list in [ ]",
    "dict_type": "a table",
    "model_type": "a table",
}


# While this is set, it says which file is read in place of each that is asked for, or raises ConfigError.
# That is how set-up checks changes that are not saved yet, and keeps a site inside its folder.
redirect: ContextVar[Callable[[Path], Path] | None] = ContextVar("redirect", default=None)


def read_bytes(path: Path) -> bytes:
    try:
        source = locate(path) if (locate := redirect.get()) else path
        # Opening a pipe or a serial port would block, so look first.
        mode = source.stat().st_mode
        if not stat.S_ISREG(mode):
            kind = "a directory" if stat.S_ISDIR(mode) else "a device or a pipe"
            raise ConfigError([f"{path}: this is {kind}. Give the path of a file."])
        with source.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except FileNotFoundError:
        raise ConfigError([f"{path}: no such file. Check the path."]) from None
    except PermissionError:
        raise ConfigError([f"{path}: no permission to read it. Check its owner and mode."]) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise ConfigError([f"{path}: cannot be read ({cause}). Check the path."]) from None
    if len(data) > MAX_BYTES:
        raise ConfigError([f"{path}: larger than 1 MiB. Check that it is the right file."])
    note_source(path, data)
    return data


def read_text(path: Path) -> str:
    """A file in any encoding that Windows saves, with its line ends as newlines."""
    data = read_bytes(path)
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    else:
        data = data.removeprefix(codecs.BOM_UTF8)
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.decode("cp1252", "replace")
    if "\0" in text:
        raise ConfigError([f"{path}: not a text file. Save it as text in UTF-8 (a workbook: as CSV)."])
    return re.sub(r"\r+\n?", "\n", text).removesuffix("\x1a")


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path), path)


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    if found := _LONG_KEY.search(text):
        line = text.count("\n", 0, found.end()) + 1
        raise ConfigError([f"{path}, line {line}: a key has more than {MAX_KEY_DOTS} dots. Shorten it."])
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ConfigError([f"{path}: brackets are nested too deeply. Check that each is closed."]) from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError([f"{path}, {_syntax(str(error), text)}"]) from None
    except ValueError:
        raise ConfigError([f"{path}: a number has thousands of digits. Shorten it."]) from None


def _syntax(message: str, text: str) -> str:
    cause, _, place = message.rpartition(" (at ")
    lines = text.rstrip().split("\n")
    found = re.match(r"line (\d+)", place)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()
    if re.search(r"[\u2018\u2019\u201c-\u201e\xa0]", line):
        hint = "Use straight quotes and plain spaces."
    elif "\\" in line:
        hint = "Put text that has a backslash in single quotes."
    elif re.search("overwrite|twice|Duplicate", cause):
        hint = "Give each key and table once."
    elif found:
        hint = 'Write key = value, with text in quotes and numbers like 1.5: gap = "20ms".'
    else:
        hint = "The file ends too soon: look for a missing value, quote or bracket here or above."
    return f"line {number}: not valid TOML ({cause[:1].lower()}{cause[1:]}) in {show(line)}. {hint}"


def show(value: object) -> str:
    """A value for a message: as TOML writes it, short, and on one line."""
    if isinstance(value, dict | list):
        return "a table" if isinstance(value, dict) else "a list"
    if isinstance(value, int) and abs(value) > 10**30:
        return "a huge number"
    text = str(value).lower() if isinstance(value, bool) else str(value)
    text = "".join(c if c.isprintable() else " " for c in text[:80]) + "..." * (len(text) > 80)
    return f'"{text}"' if isinstance(value, str) else text


def parse_duration(value: object) -> float:
    text = value.strip().lower() if isinstance(value, str) else show(value)
    found = re.fullmatch(r"([0-9]+\.?[0-9]*|\.[0-9]+)\s*([a-z]*)", text)
    if found and not found[2]:
        if float(found[1]) == 0:
            return 0.0
        raise ValueError(f'{show(value)} has no unit. Add one, as in "{found[1]}ms" or "{found[1]}s".')
    if not found or found[2] not in _SECONDS:
        raise ValueError(f'{show(value)} is not a duration. Write it like "500ms", "1.5s", "2min" or "1h".')
    seconds = round(float(found[1]) * _SECONDS[found[2]], 9)
    if seconds > _YEAR:
        raise ValueError(f"{show(value)} is more than a year. Give a shorter time.")
    return seconds


def parse_ranges(value: object) -> tuple[range, ...]:
    return parse_ranges_up_to(0xFFFF, value)


def parse_ranges_up_to(highest: int, value: object) -> tuple[range, ...]:
    """Ranges of addresses, units or registers, in the order written. Both ends count."""
    ranges = []
    for item in value if isinstance(value, list | tuple) else [value]:
        for part in item.strip().removesuffix(",").split(",") if isinstance(item, str) else [show(item)]:
            found = _RANGE.fullmatch(part.strip())
            if not found:
                raise ValueError(
                    f'{show(item)} is not a whole number or ranges. Write it like 5 or "1-8, 12".'
                )
            first, last = (int(n, 16 if "x" in n.lower() else 10) for n in (found[1], found[2] or found[1]))
            if last < first:
                raise ValueError(f"{show(found[0])} runs backwards. Put the lower number first.")
            if last > highest:
                raise ValueError(
                    f"{show(found[0])} goes past {highest}. Use the numbers that go on the wire."
                )
            ranges.append(range(first, last + 1))
    return tuple(ranges)


def nearest(word: str, choices: Iterable[str]) -> str:
    by_lower = {choice.lower(): choice for choice in choices}
    matches = difflib.get_close_matches(word.lower(), by_lower, n=1)
    return f' Did you mean "{by_lower[matches[0]]}"?' if matches else ""


@dataclass(frozen=True, kw_only=True)
class Parser(PlainValidator):
    """The function that reads a value, with the manual's word for that kind of value."""

    kind: Literal["duration", "ranges", "address"]


Duration = Annotated[float, Parser(parse_duration, kind="duration")]
Ranges = Annotated[tuple[range, ...], Parser(parse_ranges, kind="ranges")]


class _Unknown(NamedTuple):
    """Stands in for an unknown key's value, since pydantic's error does not say which keys there are."""

    choices: tuple[str, ...]


class Section(BaseModel):
    """A TOML table. Its keys, and the words of its Literal fields, are taken in any letter case."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _tidy(cls, data: object) -> object:
        if not isinstance(data, dict):
            return data
        fields = _words_of_keys(cls)
        tidy: dict[str, object] = {}
        for written, value in data.items():
            key = written.lower()
            if key in tidy:
                raise ValueError(f"{show(key)} is given twice, in different letter case. Keep one.")
            if key not in fields:
                value = _Unknown(tuple(fields)) if cls.model_config["extra"] == "forbid" else value
            elif isinstance(value, str | bool):
                words = fields[key]
                # To Python, true is 1.
                if isinstance(value, bool) and any(type(word) is int for word in words):
                    value = show(value)
                elif isinstance(value, str) and value.strip().lower() in words:
                    value = value.strip().lower()
            tidy[key] = value
        return tidy


@cache
def _words_of_keys(model: type[BaseModel]) -> dict[str, tuple[object, ...]]:
    """For each key of a table: the fixed words that it takes, if any."""
    return {field.alias or name: _words(field.annotation) for name, field in model.model_fields.items()}


def _words(annotation: object) -> tuple[object, ...]:
    if get_origin(annotation) is Literal:
        return get_args(annotation)
    return tuple(word for inner in get_args(annotation) for word in _words(inner))


def explain(error: ValidationError, where: str) -> list[str]:
    """One line for each mistake: "where.key: cause and what to do"."""
    lines: list[str] = []
    for detail in error.errors(include_url=False):
        keys = "".join(f"[{key + 1}]" if isinstance(key, int) else f".{key}" for key in detail["loc"])
        place = where + keys if where else keys.removeprefix(".")
        lines.append(Problem.at(place, _cause(detail)) if place else _cause(detail))
    return lines


def first_mistake(error: ValidationError) -> tuple[str, str]:
    """The top-level key of the first mistake, and its cause in plain words."""
    detail = error.errors(include_url=False)[0]
    return str(detail["loc"][0]), _cause(detail)


def _cause(detail: ErrorDetails) -> str:
    kind, value = detail["type"], detail["input"]
    if isinstance(value, _Unknown):
        hint = nearest(str(detail["loc"][-1]), value.choices)
        return "unknown key." + (hint or f" The keys here are {', '.join(value.choices)}.")
    if kind == "missing":
        return "missing. Add this key."
    if kind == "value_error":
        return str(detail["ctx"]["error"])
    if kind == "literal_error":
        expected = detail["ctx"]["expected"].replace("'", '"')
        # The type that is spelt most alike, such as uint32 for uint32sw, would give wrong values.
        may_guess = isinstance(value, str) and detail["loc"][-1:] != ("type",)
        hint = nearest(value, re.findall('"(.*?)"', expected)) if may_guess else ""
        return f"must be {expected}, not {show(value)}.{hint}"
    if kind in _KINDS or detail["msg"].startswith("Input should be "):
        wanted = _KINDS.get(kind, detail["msg"].removeprefix("Input should be "))
        wanted = wanted.replace("greater than or equal to", "at least")
        return f"must be {wanted.replace('less than or equal to', 'at most')}, not {show(value)}."
    if kind in ("too_short", "string_too_short") and not value:
        return "is empty. Give it a value."
    return f"{detail['msg']}."
