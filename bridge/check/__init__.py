"""What can be told about a valid site without opening a port.

These modules give the warnings:

    timing     Polls that need more than the line has, or cannot be repeated within `stale_after`. A map with
               `poll = "never"` that cannot be read within `request_timeout`. A `timeout` under 1.1 times the
               reply delay. A `timeout` or polled read as long as `write_deadline`. Timeouts and retries
               longer than `request_timeout`. A device that takes 250 ms or more, beside a drive or a
               failsafe. A failsafe's `after` that is no longer than a failed read. A polled point that
               cannot be read.
    lines      7N1, which Modbus lacks. An RTU `gap` that is too short. A mixed line. Several ports named like
               ttyUSB0. Whatever each driver's own `check` adds.
    access     A pass-through unit or a broadcast that gets round `read_only` or a profile. A broadcast to
               several models. Two profiles at one address. A failsafe that its client can never arm.
    listeners  Units that nothing has. Devices that are too slow for `reply_within`.
    state      Commands in outputs, or recipes, with no state file or on a port named like ttyUSB0.
    maps, outputs, recipes
               Neighbouring devices with `on_fail = "exception"`. `quality` or `age` with no values.
               `unmarked` with no `quality`. Outputs or a recipe with no `write_state`. `after` with no
               `before`. Outputs beside read-only fields. A direct start that shares a register with other
               devices. A slot in which 0 is a start. `refresh` with nothing to refresh. A note recommends
               outputs for a direct map that is all writable, and has several devices or a failsafe.
    lists      Doubts about a register list.
    watches    Trends that will not fit, alarms that can never act, and secrets that are at risk.
"""

from collections.abc import Sequence

from bridge.check import access, lines, listeners, lists, maps, outputs, recipes, state, timing
from bridge.check.load import Load, predict
from bridge.config.site import Site
from translators import registry


def warnings(site: Site, loads: Sequence[Load] = ()) -> list[str]:
    """One line for each trap: where, the cause, and what to do. `loads` spares a second prediction."""
    found = [("drivers", problem) for problem in registry.problems()]
    found += lists.traps(site)
    found += listeners.traps(site)
    found += maps.traps(site)
    found += outputs.traps(site)
    found += recipes.traps(site)
    found += state.traps(site)
    if site.watches or site.notice_targets or site.mqtt:
        from bridge.check import watches

        found += watches.traps(site)
    for load in loads or predict(site):
        found += [*timing.traps(site, load), *lines.traps(site, load), *access.traps(site, load)]
    # A table of 24 devices has one mistake, not 24.
    places: dict[str, dict[str, None]] = {}
    for where, text in found:
        places.setdefault(text, {})[where] = None
    lines_of_text = []
    for text, (first, *others) in places.items():
        more = f" and {len(others)} more" if others else ""
        lines_of_text.append(f"{first}{more}: {text}")
    return lines_of_text
