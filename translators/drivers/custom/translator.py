"""Reading and writing a device's registers with the commands of its profile."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import lru_cache

from translators.driver import Translator
from translators.drivers.custom.building import build
from translators.drivers.custom.codec import ProfileCodec
from translators.drivers.custom.commands import Command, is_same, value_of, words_of
from translators.drivers.custom.formats import DoesNotFit, Value
from translators.drivers.custom.matching import Match, match
from translators.drivers.custom.messages import describe, unpack_reply
from translators.exchange import Batch, Exchange, Steps, Target, Unconfirmed
from translators.pdu import BIT_TABLES, Code, ModbusError, Refused, Span, Table, Write
from translators.points.point import SENT_UNIT, Cell, Point
from translators.points.profile import Profile


class DeviceError(Refused):
    """One of the profile's error replies, in the profile's words."""

    def __init__(self, code: int, text: str) -> None:
        ModbusError.__init__(self, code, text)


def _codec(target: Target) -> ProfileCodec:
    if not isinstance(target.profile.frames, ProfileCodec):
        raise ModbusError(Code.ILLEGAL_FUNCTION, "only a device's profile can describe its frames")
    return target.profile.frames


def _send(exchange: Exchange) -> Steps[Mapping[str, Value]]:
    """The values in the reply."""
    if not (packed := (yield exchange)):
        return {}
    reply = unpack_reply(packed)
    if reply.exception is not None:
        raise DeviceError(reply.exception, reply.text)
    return reply.values


def _points_in(codec: ProfileCodec, span: Span) -> list[Point]:
    if span.table in BIT_TABLES:
        raise ModbusError(Code.ILLEGAL_FUNCTION, "the device has only registers")
    points = []
    for register in range(span.start, span.stop):
        if not (point := codec.point_at.get((Table.HOLDING, register))):
            raise ModbusError(Code.ILLEGAL_ADDRESS, f"the profile has no point at register {register}")
        points.append(point)
    return list(dict.fromkeys(points))


def _writers(codec: ProfileCodec, point: Point) -> list[Command]:
    return [command for command in codec.commands if command.kind == "write" and point in command.points]


# Reading


def _is_action(codec: ProfileCodec, point: Point) -> bool:
    """Whether a point is like a push button: 1 sends a command, and it always reads 0."""
    return not codec.can_read(point) and [command.sent_for for command in _writers(codec, point)] == [1]


def _needs_no_read(codec: ProfileCodec, point: Point) -> bool:
    """For a point that no reply has: whether the bridge knows its value, as long as the device is there."""
    return bool(codec.readers) and (point.hold is not None or _is_action(codec, point))


def _cover(codec: ProfileCodec, points: Iterable[Point]) -> tuple[dict[Command, list[Point]], list[Point]]:
    """Few commands that bring the points, each with its share of them, and the points that none brings."""
    chosen, left = {}, list(points)
    while left and codec.readers:
        best = max(codec.readers, key=lambda command: sum(point.cells[0] in command.cells for point in left))
        if not (brought := [point for point in left if point.cells[0] in best.cells]):
            break
        chosen[best], left = brought, [point for point in left if point not in brought]
    return chosen, left


# Each poll asks for the same points again. What this returns is shared, and must not be changed. After a
# reload it may hold the commands of an earlier, equal codec, which pack the same requests.
_known_cover = lru_cache(maxsize=256)(_cover)


def _read_points(target: Target, points: Sequence[Point], retry: bool) -> Steps[dict[Cell, int]]:
    """It leaves out the points that a reply does not have."""
    codec = _codec(target)
    chosen, unread = _known_cover(codec, tuple(points))
    words: dict[Cell, int] = {}
    for point in unread:
        if not _needs_no_read(codec, point):
            raise ModbusError(Code.ILLEGAL_ADDRESS, f"{point.name} can only be written")
    if not chosen:
        yield from _look_for_life(target, retry)
    for command, wanted in chosen.items():
        values = yield from _send(Exchange(target.link, command.packed, retry=retry))
        for point in wanted:
            # Only a float can say that it is not a number.
            if point.name in values and (
                point.type.startswith("float") or not _has_failed(values[point.name])
            ):
                words |= words_of(point, values[point.name])
        if SENT_UNIT in values and (unit := target.point(SENT_UNIT)):
            # It costs nothing, and lets people see a weight with its unit.
            with suppress(ModbusError):
                words = words_of(unit, values[SENT_UNIT]) | words
    for point in unread:
        words |= words_of(
            point, Decimal(0) if point.hold is None else codec.holding.value(point, target.memory.held)
        )
    return words


def _has_failed(value: Value) -> bool:
    return isinstance(value, Decimal) and value.is_nan()


def _read_whole(target: Target, points: Sequence[Point], retry: bool) -> Steps[dict[Cell, int]]:
    """Raises ModbusError unless every point has a value."""
    words = yield from _read_points(target, points, retry)
    for point in points:
        if not point.within(words):
            raise ModbusError(Code.ILLEGAL_ADDRESS, f"the device does not give {point.name}")
        if point.type.startswith("float"):
            try:
                value_of(point, words)
            except ModbusError:
                raise ModbusError(Code.FAILURE, f"the device has no valid value for {point.name}") from None
    return words


def _look_for_life(target: Target, retry: bool = True) -> Steps[None]:
    """Raise 0B unless the device is there. Any reply will do, also an error."""
    for command in _codec(target).readers[:1]:
        yield Exchange(target.link, command.packed, retry=retry)


def read(target: Target, span: Span, retry: bool = True) -> Steps[tuple[int, ...]]:
    words = yield from _read_whole(target, _points_in(_codec(target), span), retry)
    return tuple(words[Table.HOLDING, register] for register in range(span.start, span.stop))


def plan(target: Target, spans: Iterable[Span]) -> list[Batch]:
    codec, points, batches = _codec(target), dict[Point, None](), []
    for span in sorted(spans):
        try:
            points |= dict.fromkeys(_points_in(codec, span))
        except ModbusError:
            # Its `fetch` gives the reason.
            batches.append(Batch((span,), frozenset(span.cells)))
    chosen, unread = _cover(codec, points)
    if chosen and (known := [point for point in unread if _needs_no_read(codec, point)]):
        # They need no transaction of their own.
        next(iter(chosen.values())).extend(known)
        unread = [point for point in unread if point not in known]
    for command, wanted in chosen.items():
        own_cells = (cell for point in wanted for cell in point.cells)
        batches.append(Batch(tuple(point.span for point in wanted), command.cells.union(own_cells)))
    return batches + [Batch((point.span,), frozenset(point.cells)) for point in unread]


def fetch(target: Target, batch: Batch) -> Steps[dict[Cell, int]]:
    codec = _codec(target)
    points = dict.fromkeys(point for span in batch.spans for point in _points_in(codec, span))
    # A unit that comes in the same reply is brought along, for the status page.
    if (unit := target.point("unit")) and not unit.width and unit.cells[0] in batch.cells:
        points[unit] = None
    return (yield from _read_points(target, list(points), True))


# Writing


def write(target: Target, change: Write, single: bool) -> Steps[None]:
    codec, words = _codec(target), change.words
    values: dict[str, Value] = {}
    # Each command to send, with the written points that it is for.
    commands: dict[Command, list[Point]] = {}
    for point in _points_in(codec, change.span):
        if not point.within(words):
            raise ModbusError(Code.ILLEGAL_ADDRESS, f"all registers of {point.name} must be written together")
        values[point.name] = value_of(point, words)
        if command := _writer_for(codec, point, values[point.name]):
            commands.setdefault(command, []).append(point)
    # A request may carry more points than are being written. Those keep the values that they have.
    # Held ones get theirs at the moment of sending.
    carried = (point for command in commands for point in command.points if point.hold is None)
    if others := list(dict.fromkeys(point for point in carried if point.name not in values)):
        if unknown := [point.name for point in others if not codec.can_read(point)]:
            raise ModbusError(
                Code.ILLEGAL_ADDRESS,
                f"its request also carries {unknown[0]}, which cannot be read. Write both, or add a hold",
            )
        found = yield from _read_whole(target, others, True)
        values |= {point.name: value_of(point, found) for point in others}
    # Nothing is sent unless every value fits.
    sent = {command: _as_sent(target.link.address, command, values) for command in commands}
    for frames in codec.carriers:
        if carried_on := {point.name: values[point.name] for point in frames.held if point.name in values}:
            _as_sent(target.link.address, frames, carried_on)
    for command, written in commands.items():
        yield from _write_command(target, command, sent[command], written)


def _writer_for(codec: ProfileCodec, point: Point, value: Value) -> Command | None:
    writers = _writers(codec, point)
    for wanted in (value, None):
        if command := next((each for each in writers if each.sent_for == wanted), None):
            return command
    if value == 0 and _is_action(codec, point):
        return None
    taken = " or ".join(str(command.sent_for) for command in writers)
    raise ModbusError(Code.ILLEGAL_VALUE, f"{point.name} takes {taken}, not {value}")


def _as_sent(address: int, command: Command, values: Mapping[str, Value]) -> Mapping[str, Value]:
    """The values as the request will have them, after rounding. Raises 03 if one does not fit."""
    assert command.request
    try:
        frame = build(command.request, address, values)
    except DoesNotFit as error:
        raise ModbusError(Code.ILLEGAL_VALUE, str(error)) from None
    found = match(command.request, address, frame, 0, True)
    given = [name for name in command.request.names if name in values]
    texts = [name for name in given if isinstance(values[name], str)]
    if not isinstance(found, Match) or any(found.values[name] != str(values[name]).strip() for name in texts):
        raise ModbusError(Code.ILLEGAL_VALUE, "the value would run into what follows it in the request")
    # A word whose named bits have fields of their own is not rounded, and keeps its other bits.
    words = {field.name for field in command.request.fields if field.holds == "bits"}
    return {name: values[name] if name in words else found.values[name] for name in given}


def as_sent(profile: Profile, change: Write) -> Write:
    """See `Translator.as_sent`. A write that cannot be sent is left as it is, for `write` to refuse."""
    codec, words = profile.frames, dict(change.words)
    if not isinstance(codec, ProfileCodec):
        return change
    any_address = codec.addresses[0] if codec.addresses else 1
    with suppress(ModbusError):
        for point in _points_in(codec, change.span):
            if point.within(words) and point.type.startswith("float"):
                value = value_of(point, words)
                if (command := _writer_for(codec, point, value)) and command.sent_for is None:
                    words |= words_of(point, _as_sent(any_address, command, {point.name: value})[point.name])
    return change._replace(values=tuple(words.values()))


def _write_command(
    target: Target, command: Command, sent: Mapping[str, Value], written: Sequence[Point]
) -> Steps[None]:
    exchange = Exchange(target.link, command.with_values(sent), write=True, subject=command.packed)
    earlier = dict(target.memory.held)
    try:
        stored = yield from _send(exchange)
    except Unconfirmed as doubt:
        if not (yield from _holds(target, written, sent)):
            raise doubt from None
        return
    for name, value in stored.items():
        if name in sent and not is_same(sent[name], value):
            raise ModbusError(Code.ILLEGAL_VALUE, f"the device holds {value} for {name}, not {sent[name]}")
    if not command.is_confirmed:
        try:
            yield from _look_for_life(target)
        except ModbusError as error:
            _codec(target).holding.unconfirm(earlier, target.memory.held)
            reason = f"the command was sent, but the device does not seem to be there: {error}"
            raise ModbusError(Code.NO_ANSWER, reason) from None


def _holds(target: Target, points: Sequence[Point], sent: Mapping[str, Value]) -> Steps[bool]:
    """Whether reading shows that a write was taken. That can be told only of stored points."""
    if not all(
        point.write == "stored" and point.name in sent and _codec(target).can_read(point) for point in points
    ):
        return False
    try:
        held = yield from _read_whole(target, points, True)
        return all(held.items() >= words_of(point, sent[point.name]).items() for point in points)
    except ModbusError:
        return False


TRANSLATOR = Translator(
    read,
    write,
    plan,
    fetch,
    forwards=False,
    one_table=True,
    protocols=("custom",),
    describe=describe,
    as_sent=as_sent,
)
