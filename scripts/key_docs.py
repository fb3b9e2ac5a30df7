"""Rewrites the tables of keys in docs/reference from the classes that check site files and profiles.

A page asks for a table with a comment such as `<!-- keys: bus -->`, and ends it with `<!-- end -->`. Types,
limits and defaults come from the classes. The meanings come from the keys.toml beside them.
"""

import re
import tomllib
from collections.abc import Iterator, Mapping
from decimal import Decimal
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, Union, get_args, get_origin

from annotated_types import Ge, Le, Lt
from pydantic.fields import FieldInfo

from bridge.config.values import Within
from bridge.files.text import Parser, Section
from bridge.files.toml_writer import literal
from bridge.profiles.lists.keys import ListKeys
from bridge.profiles.schema import Limits, PointSpec, ProfileSpec
from bridge.setup.fields import HELP, keys_of
from bridge.setup.kinds import KINDS

ROOT = Path(__file__).resolve().parent.parent
PAGES = ROOT / "docs/reference"
PROFILE_HELP = tomllib.loads((ROOT / "bridge/profiles/keys.toml").read_text(encoding="utf-8"))
MARKED = re.compile(r"(<!-- keys: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_BY_TYPE = {bool: "flag", int: "number", float: "number", Decimal: "number", list: "list", dict: "table"}
_SECONDS = {"d": 86400, "h": 3600, "min": 60, "s": 1}


class Key(NamedTuple):
    """One row of a table."""

    name: str
    field: FieldInfo
    meaning: str


def fields(model: type[Section]) -> dict[str, FieldInfo]:
    return {field.alias or name: field for name, field in model.model_fields.items()}


def tables() -> dict[str, list[Key]]:
    """By the name with which a page asks for it. The keys are in the order of their help texts."""
    found: dict[str, list[Key]] = {}
    for kind in KINDS.values():
        models = keys_of(kind)
        for name, text in HELP[kind.id].items():
            table, model = kind.id, models[name]
            # A device's table also takes two groups of keys that the manual explains elsewhere.
            if kind.id == "device" and name in ListKeys.model_fields:
                table = "list"
            elif kind.id == "device" and name in Limits.model_fields:
                table = "limits"
            found.setdefault(table, []).append(Key(name, model.model_fields[name], _escaped(text)))
    for table, model in (("profile", ProfileSpec), ("point", PointSpec)):
        found[table] = [Key(name, fields(model)[name], text) for name, text in PROFILE_HELP[table].items()]
    return found


def _escaped(text: str) -> str:
    """Set-up's help is plain text, and must not turn into Markdown."""
    return re.sub(r"([*|<\[])", r"\\\1", text)


def _parts(annotation: Any) -> Iterator[Any]:
    """Each type that a value may have, and each validator and limit on it."""
    if get_origin(annotation) in (Annotated, Union, UnionType):
        for each in get_args(annotation):
            yield from _parts(each)
    elif isinstance(annotation, FieldInfo):
        yield from annotation.metadata
    elif annotation is not NoneType:
        yield annotation


def _kinds(parts: list[Any]) -> list[str]:
    by_type = {type(part): part for part in parts}
    if within := by_type.get(Within):
        return [f"{within.shortest} to {within.longest}"]
    if parser := by_type.get(Parser):
        return [parser.kind]
    if Ge in by_type and (Le in by_type or Lt in by_type):
        lowest, highest = by_type[Ge].ge, by_type[Le].le if Le in by_type else by_type[Lt].lt - 1
        return [f"{lowest}-{highest}" if lowest >= 0 else f"{lowest} to {highest}"]
    kinds: list[str] = []
    for part in parts:
        if get_origin(part) is Literal:
            kinds += [f"`{literal(word)}`" for word in get_args(part)]
        elif isinstance(base := get_origin(part) or part, type):
            kinds.append(_BY_TYPE.get(base, "text"))
    return list(dict.fromkeys(kinds))


def _duration(seconds: float) -> str:
    whole = (f"{seconds / size:g}{unit}" for unit, size in _SECONDS.items() if seconds % size == 0)
    return next(whole, f"{seconds * 1000:g}ms")


def _default(field: FieldInfo) -> str:
    """Empty for a default that means "not given", or a flag that is off."""
    value = field.get_default(call_default_factory=True)
    if isinstance(value, float) and value:
        return f'`"{_duration(value)}"`'
    if isinstance(value, float | Decimal):
        return f"`{value:g}`"
    if value is None or value is False or isinstance(value, tuple) or value in ("", [], {}):
        return ""
    return f"`{literal(value)}`"


def value_cell(field: FieldInfo) -> str:
    kinds = _kinds([*_parts(field.annotation), *field.metadata])
    if field.is_required():
        return ", ".join([*kinds, "required"])
    default = _default(field)
    if default and default not in kinds:
        return ", ".join([*kinds, f"default {default}"])
    return ", ".join(f"{kind} (default)" if kind == default else kind for kind in kinds)


def page(path: Path, keys: Mapping[str, list[Key]]) -> str:
    """The page's text, with each of its tables made afresh."""

    def table(found: re.Match[str]) -> str:
        rows = [f"| `{key.name}` | {value_cell(key.field)} | {key.meaning} |\n" for key in keys[found[2]]]
        return f"{found[1]}| Key | Value | Meaning |\n|---|---|---|\n{''.join(rows)}{found[3]}"

    return MARKED.sub(table, path.read_text(encoding="utf-8"))


if __name__ == "__main__":
    all_keys = tables()
    for each in PAGES.glob("*.md"):
        each.write_text(page(each, all_keys), encoding="utf-8")
