"""Nothing starts by itself: every command that a machine takes is traced to somebody who asked for it.

What counts as asking is worked out here afresh, from what the clients wrote and from the tables in
docs/reference/outputs.md and reload.md. Where a crash or a lost reply leaves it open whether the bridge
took a write, both are allowed.
"""

import math
from itertools import pairwise
from typing import NamedTuple

from tests.plant.history import Device, Request, Violation
from tests.plant.rules.excuses import BOUND, PROMPTLY, is_calm, is_live
from tests.plant.rules.failsafe import LONGEST_WAIT, SLACK, silences

RUN, RESET = 1, 8
NOT_UNDONE, UNDER_WAY = 5, 2
NO_SUCH_MAP = (0x02, 0x0A)
SILENCE, STOP_SILENCE, REPEATS = 5.0, 1.0, 5
# Once a machine has taken a Run, no Run that was asked for this long before can still be on its way.
IN_FLIGHT = 3.0
# The longest that a stop can be on its way to a live machine: an output's `expire`, and a recipe's start.
STOP_WITHIN = 8.0


class Saying(NamedTuple):
    """A client's write to a machine: "output", "direct", "draft" or "apply". Or a "look" at its state."""

    request: Request
    way: str
    place: int
    value: int


class Command(NamedTuple):
    """A word that a machine took, or got at its panel. With no word, it took one of a recipe's values."""

    at: float
    device: Device
    word: int | None
    was_running: bool
    program: tuple[int, ...]
    by_panel: bool
    # What the bridge had last read of the word, if it had written none since.
    last_read: int | None


class Wish(NamedTuple):
    """Somebody has asked for something: "start", "stop", "reset" or "recipe"."""

    at: float
    device: Device
    kind: str
    saying: Saying
    # The bridge has surely taken it as a request, and the running bridge saw the value change.
    is_sure: bool = False
    is_seen_change: bool = False


class _Last(NamedTuple):
    """A client's last value at one place, and any later one that the bridge may have taken."""

    value: int
    others: frozenset[int]
    at: float
    repeats: int
    changed_at: float


def wishes(history):
    if not hasattr(history, "wishes"):
        history.wishes = list(_find_wishes(history))
    return history.wishes


def _find_wishes(history):
    lasts, refusals = {}, {}
    taken = (each for each in history.sayings if each.request.handled_at < math.inf)
    for saying in sorted(taken, key=lambda each: each.request.handled_at):
        request, at = saying.request, saying.request.handled_at
        output = saying.way, saying.place, request.address, request.unit
        if saying.way == "output" and request.code in NO_SUCH_MAP:
            refusals.setdefault(output, []).append(saying)
        if saying.way in ("draft", "look") or request.code not in (0, 0x0B, None):
            continue
        device = _machine_at(history, saying, at)
        if saying.way == "direct":
            yield Wish(at, device, "start" if saying.value else "stop", saying, request.code == 0, True)
            continue
        here = lasts.setdefault((saying.way, saying.place), {})
        for client in [client for client, last in here.items() if _is_forgotten(history, last, at)]:
            del here[client]
        if standing := _stood_while_refused(history, refusals.pop(output, []), at):
            here[request.address] = standing
            if not saying.value & RUN:
                yield Wish(at, device, "stop", saying, request.code == 0)
        last = here.get(request.address)
        if last is None and saying.way == "output" and device is not history.devices[saying.place]:
            # After a swap, its last value for this machine is the one that it wrote to the other place.
            for_machine = lasts.get(("output", 1 - saying.place), {}).get(request.address)
            if (
                for_machine
                and saying.value & RUN
                and (for_machine.repeats < REPEATS or not for_machine.value & RUN)
            ):
                yield Wish(at, device, "start", saying)
        find = _output_wishes if saying.way == "output" else _recipe_wishes
        for kind, is_sure, is_seen in find(history, saying, last, here):
            yield Wish(at, device, kind, saying, is_sure and request.code == 0, is_seen)
        here[request.address] = _next_last(last, saying)


def _stood_while_refused(history, refused, now):
    """When a reload mends a map, the value that was being refused on every scan is the standing one.

    `refused` ends with the write before one that is taken `now`, so such a reload lies between those two.
    """
    times = [each.request.handled_at for each in refused[-REPEATS:]]
    if len(times) < REPEATS or any(b - a >= SILENCE for a, b in pairwise([*times, now])):
        return None
    if any(times[0] <= each.start <= now for each in _crashes(history)):
        return None
    # Past REPEATS, its client is surely repeating it.
    return _Last(refused[-1].value, frozenset(), times[-1], REPEATS + 1, now)


def _next_last(last, saying):
    at, value = saying.request.handled_at, saying.value
    if last and saying.request.code != 0:
        return last._replace(others=last.others | {value})
    is_repeat = last and last.value == value and not last.others - {value}
    goes_on = is_repeat and (at - last.at < SILENCE - 0.1 or last.repeats >= REPEATS)
    return _Last(
        value, frozenset(), at, last.repeats + 1 if goes_on else 1, last.changed_at if is_repeat else at
    )


def _output_wishes(history, saying, last, here):
    at, value = saying.request.handled_at, saying.value
    rivals = [each for each in here.values() if each is not last]
    if last is None:
        if not value & RUN:
            yield "stop", True, False
        elif not any(
            each.value == value and not each.others and _was_saved(history, each) for each in rivals
        ):
            yield "start", False, bool(rivals)
        if value & RESET and any(not each.value & RESET for each in rivals):
            yield "reset", False, False
        return
    silence, befores = at - last.at, {last.value, *last.others}
    was_upset = _was_upset(history, last.at, at)
    is_seen = not any(each.start < at and each.end > last.at for each in _crashes(history))
    may_be_renewed = silence >= SILENCE and last.repeats < REPEATS
    has_changed = any((before ^ value) & RUN for before in befores)
    is_sure = has_changed and len(befores) == 1 and not was_upset
    if value & RUN and (has_changed or may_be_renewed):
        yield "start", is_sure, is_seen and has_changed
    needed = SILENCE if last.repeats >= REPEATS else STOP_SILENCE
    if not value & RUN and (
        has_changed or was_upset or silence >= (needed if last.repeats > REPEATS else STOP_SILENCE)
    ):
        sent_after = saying.request.sent_at - last.at
        yield "stop", is_sure or sent_after > needed + 0.1 + history.stalled(last.at, at), False
    if value & RESET and (may_be_renewed or any(not before & RESET for before in befores)):
        yield "reset", False, False


def _recipe_wishes(history, saying, last, here):
    at = saying.request.handled_at
    if saying.value != 1:
        return
    if last is None:
        is_standing = any(
            each.value == 1 and each.repeats > REPEATS and not each.others for each in here.values()
        )
        if not is_standing:
            yield "recipe", False, False
    elif {last.value, *last.others} != {1} or (at - last.at >= SILENCE and last.repeats < REPEATS):
        yield "recipe", False, False


def _crashes(history):
    return [each for each in history.troubles if each.kind == "crash"]


def _was_saved(history, last):
    """A crash loses a value that the disk had no time for. One write may be under way as it comes."""
    until = last.changed_at + 2 * history.disk_time + 0.01
    return not any(
        last.changed_at <= each.start <= until + history.stalled(last.changed_at, each.start)
        for each in _crashes(history)
    )


def _is_forgotten(history, last, now):
    """With no state file, a restart makes every client's next value its first."""
    return not history.keeps_state and any(last.at <= each.start <= now for each in _crashes(history))


def _was_upset(history, start, end):
    kinds = ("crash", "rearranged", "swapped")
    return any(
        each.kind in kinds and each.start <= end and each.end >= start - 0.5 for each in history.troubles
    )


def _machine_at(history, saying, time):
    swaps = sum(each.kind == "swapped" and each.start < time for each in history.troubles)
    is_swapped = saying.way == "output" and saying.place < 2 and swaps % 2
    return history.devices[1 - saying.place if is_swapped else saying.place]


def _taken(history):
    return [each for each in history.commands if each.word is not None and not each.by_panel]


def _raced_the_panel(command):
    """The bridge read the word to keep its Run bit, and somebody pressed a button before the write."""
    return command.last_read is not None and command.last_read & RUN == command.word & RUN


def every_start_was_asked_for(history):
    """Each wish starts its machine once at most, and never after a later stop has been confirmed."""
    open_wishes = [wish for wish in wishes(history) if wish.kind in ("start", "recipe")]
    for command in (each for each in _taken(history) if each.word & RUN):
        own = [wish for wish in open_wishes if wish.device is command.device and wish.at <= command.at]
        if command.was_running or _raced_the_panel(command):
            met = [wish for wish in own if wish.kind == "start" and wish.at < command.at - IN_FLIGHT]
            open_wishes = [wish for wish in open_wishes if wish not in met]
            continue
        causes = [wish for wish in own if not _is_overruled(history, wish, command.at)]
        if not causes:
            why = f"{own[-1].saying.request} had been overruled by a stop" if own else "nobody had asked"
            yield Violation(command.at, "started by itself", f"{command.device.name} was started: {why}")
        elif len(set(command.program)) > 1 and not any(
            _may_start_a_mixture(history, each) for each in causes
        ):
            detail = f"{command.device.name} was started on {command.program}"
            yield Violation(command.at, "started on half a recipe", detail)
        else:
            open_wishes.remove(causes[0])


def _is_overruled(history, wish, time):
    """Whether a direct Stop or the failsafe came after a wish, and was confirmed before a time."""
    for stop in wishes(history):
        is_direct_stop = stop.kind == "stop" and stop.saying.way == "direct" and stop.is_sure
        if (
            is_direct_stop
            and stop.device is wish.device
            and wish.at < stop.at
            and stop.saying.request.answered_at < time
        ):
            return True
    trips = _logged(history, wish.device, "failsafe tripped")
    confirmations = _logged(history, wish.device, "failsafe write confirmed")
    return any(wish.at < tripped < confirmed < time for tripped in trips for confirmed in confirmations)


def _logged(history, device, event):
    """A reload may have added letters to its name."""
    return [
        at for at, line in history.log if line["event"] == event and line["device"].rstrip("x") == device.name
    ]


def _may_start_a_mixture(history, wish):
    """A client may, by a new command. With no state file, a restart also forgets drafts and marks."""
    has_forgotten = not history.keeps_state and any(each.start < wish.at for each in _crashes(history))
    return has_forgotten or (wish.kind == "start" and wish.is_seen_change)


def every_reset_was_asked_for(history):
    open_wishes = [wish for wish in wishes(history) if wish.kind == "reset"]
    for command in (each for each in _taken(history) if each.word & RESET):
        causes = [wish for wish in open_wishes if wish.device is command.device and wish.at <= command.at]
        if causes:
            open_wishes.remove(causes[0])
        else:
            yield Violation(command.at, "reset by itself", f"{command.device.name} took a reset")


def every_stop_was_asked_for(history):
    """This is judged only where all has gone well: a stop that may have been lost rightly goes again."""
    for command in _taken(history):
        device, since = command.device, command.at - STOP_WITHIN
        is_judged = command.was_running and not command.word & RUN and not _raced_the_panel(command)
        if (
            not is_judged
            or command.at >= history.stopping_at
            or not is_live(history, device, since, command.at)
        ):
            continue
        asked = [
            wish.at for wish in wishes(history) if wish.device is device and wish.kind in ("stop", "recipe")
        ]
        if not any(
            since <= at <= command.at for at in [*asked, *_logged(history, device, "failsafe tripped")]
        ):
            yield Violation(
                command.at, "stopped by itself", f"{device.name} was stopped, and nobody had asked"
            )


def the_failsafe_trips_for_silence_alone(history):
    for failsafe in history.failsafes:
        spans = silences(history, failsafe)
        for at in _logged(history, failsafe.device, "failsafe tripped"):
            was_silent = any(
                start + failsafe.after <= min(end, at) + SLACK and at < end + 6 for start, end in spans
            )
            if (
                not was_silent
                and at < history.stopping_at
                and not _was_upset(history, at - failsafe.after, at)
            ):
                yield Violation(at, "false trip", f"the failsafe of {failsafe.device.name} tripped")


def a_silent_plc_stops_its_machines(history):
    """The failsafe must trip on time on any line. On a calm one, its write must be prompt too."""
    scans = [each.request for each in history.sayings if each.way == "output" and each.request.code == 0]
    for failsafe in history.failsafes:
        device = failsafe.device
        for start, end in silences(history, failsafe, LONGEST_WAIT):
            trips_at, until = start + failsafe.after, min(end, history.stopping_at)
            due_at = trips_at + PROMPTLY
            is_armed = any(
                scan.address == failsafe.client and 0 <= start - scan.sent_at < 0.5 for scan in scans
            )
            if (
                not is_armed
                or _was_upset(history, start - 0.5, due_at)
                or history.stalled(start - 0.5, due_at)
            ):
                continue
            trips = _logged(history, device, "failsafe tripped")
            stops = [each.at for each in _taken(history) if each.device is device and not each.word & RUN]
            must_stop = due_at < until and is_calm(history, device, trips_at)
            if (trips_at + 0.1 < until and not any(start < at <= trips_at + 0.1 for at in trips)) or (
                must_stop and not any(start < at <= due_at for at in stops)
            ):
                detail = f"{device.name} got no Stop for the silence from {start:.1f}"
                yield Violation(due_at, "missed trip", detail)


def the_last_wish_is_met(history):
    """A live machine stops when it is asked to. It also starts, if nothing else happens to it around then."""
    for wish in wishes(history):
        device = wish.device
        # A start also waits for the disk, whose earlier write may still be under way.
        due_at = wish.at + (PROMPTLY + 2 * history.disk_time if is_calm(history, device, wish.at) else BOUND)
        if not wish.is_sure or due_at > history.stopping_at or _was_upset(history, wish.at, due_at):
            continue
        if not is_live(history, device, wish.at, due_at):
            continue
        own = [each for each in history.commands if each.device is device and each.at <= due_at]
        others = [
            each
            for each in wishes(history)
            if each.device is device and each is not wish and each.kind != "reset"
        ]
        is_running = bool(next((each.word & RUN for each in reversed(own) if each.word is not None), 0))
        if any(each.by_panel and each.at >= wish.at for each in own):
            continue
        if wish.kind == "stop":
            if is_running and not any(
                each.kind != "stop" and wish.at <= each.at <= due_at for each in others
            ):
                yield Violation(due_at, "stop lost", f"{device.name} runs, despite {wish.saying.request}")
        elif not is_running and not _may_be_left_at_rest(history, wish, others, due_at):
            yield Violation(due_at, "start lost", f"{device.name} is at rest, despite {wish.saying.request}")


def _may_be_left_at_rest(history, start, others, due_at):
    """Whether a stop has followed a start, or a recipe or a failsafe may still have been at work."""
    device, lately = start.device, start.at - IN_FLIGHT
    if any(each.kind == "stop" and start.at <= each.at <= due_at for each in others):
        return True
    causes = [each.at for each in others if each.kind == "recipe"]
    causes += _logged(history, device, "failsafe tripped")
    return any(at <= due_at and (at >= lately or not is_live(history, device, at, due_at)) for at in causes)


def a_mixture_is_reported(history):
    for look in (each for each in history.sayings if each.way == "look" and each.request.code == 0):
        device, at = history.devices[look.place], look.request.handled_at
        programs = [each.program for each in history.commands if each.device is device and each.at <= at]
        is_known = history.keeps_state or not any(each.start < at for each in _crashes(history))
        if (
            is_known
            and programs
            and len(set(programs[-1])) > 1
            and look.request.values[0] not in (NOT_UNDONE, UNDER_WAY)
        ):
            detail = f"{device.name} holds {programs[-1]}, and write_state is {look.request.values[0]}"
            yield Violation(at, "mixture not reported", detail)


def a_standing_value_goes_to_no_other_machine(history):
    """After a swap by force, a frequency reaches the other machine only once its client has changed it."""
    first_said = {}
    for request in history.requests:
        for _, value in request.writes if request.handled_at < math.inf else ():
            first_said.setdefault(value, request.handled_at)
    for at, device, value in history.output_takes:
        meant = Saying(None, "output", value // 1000 - 1, value)
        has_forgotten = not history.keeps_state and any(each.start < at for each in _crashes(history))
        times = [first_said.get(value, at) + delay for delay in (0.0, 0.05)]
        if not has_forgotten and all(_machine_at(history, meant, time) is not device for time in times):
            yield Violation(at, "wrong machine", f"{device.name} took the frequency {value}")


def only_a_dangerous_reload_is_refused(history):
    for at in set(history.bad_reloads) ^ set(history.refused_reloads):
        outcome = "taken" if at in history.bad_reloads else "refused"
        yield Violation(at, "wrong verdict on a reload", f"the reload was {outcome}")


RULES = [
    every_start_was_asked_for,
    every_reset_was_asked_for,
    every_stop_was_asked_for,
    the_failsafe_trips_for_silence_alone,
    a_silent_plc_stops_its_machines,
    the_last_wish_is_met,
    a_mixture_is_reported,
    a_standing_value_goes_to_no_other_machine,
    only_a_dangerous_reload_is_refused,
]
