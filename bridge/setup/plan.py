"""What Apply would do, in words: what the service says of a dry run, and which tables change."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from bridge.config import Site
from bridge.config.site import admits
from bridge.control import ControlError, NotRunning
from bridge.fronts.sockets import peer_address
from bridge.setup.draft import Draft
from bridge.setup.fields import one_line
from bridge.setup.kinds import KINDS, NUMBER, Table
from bridge.setup.link import Link

MAX_EDITS = 40


@dataclass
class Plan:
    """The plan for a draft that has no mistakes."""

    is_running: bool = True
    # Why a service that is there has given no plan.
    silence: str = ""
    # What would stop, move or change its meaning; and what only adds something.
    serious: list[str] = field(default_factory=list)
    harmless: list[str] = field(default_factory=list)
    # Why the service would refuse it, and whether forcing would help.
    refusal: list[str] = field(default_factory=list)
    can_force: bool = False
    # What changes in the site file, table by table.
    edits: list[str] = field(default_factory=list)


def plan_of(draft: Draft, link: Link) -> Plan:
    checked = draft.check()
    edits = list(_edits(draft.check(saved=True).document, checked.document))
    plan = Plan(edits=edits[:MAX_EDITS] + [f"And {len(edits) - MAX_EDITS} more."] * (len(edits) > MAX_EDITS))
    # A service that hangs is found out sooner by this than by asking it for a plan.
    status, plan.silence = link.status()
    if plan.silence:
        return plan
    try:
        answer = link.ask(command="plan", draft=str(draft.new))
    except NotRunning:
        plan.is_running = False
    except ControlError as error:
        plan.refusal, plan.silence = [*error.details], "" if error.details else str(error)
    else:
        plan.harmless, plan.refusal = answer["harmless"], answer["in_use"]
        plan.serious = [*dict.fromkeys(_shut_out(checked.site, status)), *answer["serious"]]
        plan.can_force = bool(plan.refusal)
    return plan


def _shut_out(site: Site | None, status: Mapping[str, Any] | None) -> Iterator[str]:
    """The clients that are connected now, and that the new access lists would stop."""
    for client in status["clients"] if site and status else ():
        assert site
        with suppress(ValueError):
            address = peer_address(client["address"])
            if not admits(site.server.allow, address):
                yield f"the client {address} may no longer connect"
            elif client["may_write"] and not admits(site.server.allow_write, address):
                yield f"the client {address} may no longer write"


def _edits(old: Mapping[str, Any], new: Mapping[str, Any]) -> Iterator[str]:
    for kind in KINDS.values():
        before, after = kind.tables(old), kind.tables(new)
        if kind.id == "slot":
            continue
        if kind.path[-1] == NUMBER:
            # A table that has only moved up its list has not changed.
            before, after = _without(before, after), _without(after, before)
            pairs = dict(zip((each.place for each in after), before, strict=False))
            pairs = pairs if len(before) == len(after) else {}
        else:
            places = {each.place for each in after}
            pairs = {each.place: each for each in before if each.place in places}
        paired = {each.place for each in pairs.values()}
        yield from (f"{table.title}: removed." for table in before if table.place not in paired)
        for table in after:
            if table.place not in pairs:
                yield f"{table.title}: new{_values(table)}."
            elif changed := list(_keys(pairs[table.place], table)):
                yield f"{table.title}: {'; '.join(changed)}."


def _values(table: Table) -> str:
    keys = [key for key in table.keys or () if key.lower() not in table.kind.inner_keys]
    values = "; ".join(f"{key} {one_line(key, table.get(key))}" for key in keys)
    return f", with {values}" if values else ""


def _without(tables: list[Table], others: list[Table]) -> list[Table]:
    same = {repr(each.keys) for each in others}
    return [table for table in tables if repr(table.keys) not in same]


def _keys(old: Table, new: Table) -> Iterator[str]:
    for key in dict.fromkeys(map(str.lower, (*(old.keys or ()), *(new.keys or ())))):
        if key == "slots" and old.get(key) != new.get(key):
            yield "its slots change"
        elif key not in new.kind.inner_keys and old.get(key) != new.get(key):
            was, now = (one_line(key, each.get(key)) or "its default" for each in (old, new))
            yield f"{key} changes from {was} to {now}"
