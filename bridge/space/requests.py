"""The way of a client's request, from its PDU to its reply."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, NamedTuple

from bridge.bus.job import Job
from bridge.common.clock import monotonic
from bridge.common.containment import contained, spawn
from bridge.common.log import log
from bridge.config.site import ServerConfig
from bridge.devices.instrument import Instrument
from bridge.devices.writes.effects import Effect, Intent
from bridge.devices.writes.order import next_place
from bridge.devices.writes.sending import DeviceWrite, Subject
from bridge.devices.writes.write import as_modbus_error
from bridge.space.client import Call, Client, Pending
from bridge.space.map_writes import DecodedWrite
from bridge.space.maps import MapUnit
from bridge.space.meanings import Register, way_through
from bridge.space.site_state import SiteState
from bridge.space.units import DeviceUnit, Unit
from translators import pdu
from translators.codecs import quirks
from translators.codecs.serving import BROADCAST
from translators.pdu import Code, ModbusError


class Routes(NamedTuple):
    """Where a site's unit ids lead."""

    units: dict[int, Unit]
    # The maps that share a unit with a device.
    overlays: dict[int, MapUnit]
    # For each bus that a listener names: its units by their address, and its broadcast.
    bus_units: dict[str, dict[int, Unit]]
    broadcasts: dict[str, Unit]


class Requests:
    """Serves the requests to one site's units."""

    def __init__(self, server: ServerConfig, routes: Routes, state: SiteState) -> None:
        self._server = server
        self._units, self._overlays, self._bus_units, self._broadcasts = routes
        self._state, self._writes = state, state.writes
        self._explained: set[int] = set()

    @cached_property
    def _done(self) -> "asyncio.Future[None]":
        """The `handed_over` of a request that has nothing left to hand over."""
        future = asyncio.get_running_loop().create_future()
        future.set_result(None)
        return future

    def request(
        self, client: Client, unit_id: int, request: bytes, arrived_at: float | None = None
    ) -> "bytes | asyncio.Future[bytes]":
        """The reply to a client's PDU: at once if it is in memory or refused, else a future for it.

        `arrived_at` is when the request reached this machine. A write's deadline counts from then.
        """
        now, unit, is_write = monotonic(), self._unit_for(client, unit_id), False
        self._state.requests += 1
        self._state.clients.heard(client.name, now, unit_id, request)
        self._writes.silences.feed(client.identity, now)
        try:
            if isinstance(unit, DeviceUnit):
                quirks.validate(request, unit.quirks)
                if unit_id in self._overlays:
                    unit = self._overlay_or(unit, client, unit_id, request)
            else:
                pdu.validate(request)
            is_write = not pdu.is_read(request)
            if unit is None:
                raise self._no_such_unit(client, unit_id)
            if is_write:
                arrived_at = now if arrived_at is None else min(arrived_at, now)
                deadline = min(arrived_at + self._server.write_deadline, client.write_by)
                call = Call(client, request, True, deadline, unit_id, arrived_at, is_late=now > deadline)
                begun = self._begin_write(unit, call)
                if not way_through(client.listener):
                    self._state.written.note_acceptance(client, unit_id, request, now)
                if isinstance(begun, bytes):
                    return begun
                pending = begun
            else:
                # A lone read from memory needs no instruments, which take longer to find than its reply.
                earlier = client.before(unit.instruments(request), write=False) if client.pending else ()
                if not earlier and (reply := unit.recall(request, now)):
                    return reply
                call = Call(client, request, False, now + self._server.request_timeout, unit_id, passed=set())
                pending = self._begin_read(unit, call, earlier)
        except Exception as error:
            name = unit.name if unit else f"unit {unit_id}"
            refusal = as_modbus_error(error, name, request=request.hex(" "))
            if is_write:
                target = _name(unit, request) if unit else name
                self._writes.refuse(client, _subject(target, request), refusal)
                if refusal.code != Code.BUSY and not way_through(client.listener):
                    self._state.written.note_refusal(client, unit_id, request, now)
            return self._exception(client, unit_id, request, refusal)
        client.pending.append(pending)
        self._writes.silences.feed_until(client, pending.reply, now)
        return pending.reply

    def intent(self, client: Client, unit_id: int, request: bytes) -> Intent:
        """What a write would do. One that would be refused does nothing."""
        effects: dict[Instrument, list[Effect]] = {}
        with suppress(ModbusError):
            pdu.validate(request)
            if (unit := self._unit_for(client, unit_id)) and unit_id in self._overlays:
                unit = self._overlay_or(unit, client, unit_id, request)
            if isinstance(unit, MapUnit):
                for value in unit.decode(request).values:
                    instrument = value.view.device.instrument
                    own = instrument.layout.of_setting(value.setting) if value.setting else []
                    effects.setdefault(instrument, []).extend(own)
            elif unit:
                effects = {
                    each: part.effects(each.layout)
                    for part in unit.parts(request)
                    for each in part.instruments
                }
        if any(instrument.layout.starts(own) for instrument, own in effects.items()):
            return Intent.START
        stops = any(instrument.layout.is_stop(own) for instrument, own in effects.items())
        return Intent.STOP if stops else Intent.NEITHER

    def _unit_for(self, client: Client, unit_id: int) -> Unit | None:
        listener = client.listener
        if listener and not listener.serves(unit_id):
            is_passed_on = listener.broadcast and unit_id == BROADCAST
            return self._broadcasts.get(listener.bus) if is_passed_on and listener.bus else None
        if listener and listener.bus is not None:
            return self._bus_units.get(listener.bus, {}).get(unit_id)
        return self._units.get(unit_id)

    def _overlay_or(self, device: Unit, client: Client, unit_id: int, request: bytes) -> Unit:
        overlay = self._overlays[unit_id]
        if way_through(client.listener) or not overlay.lies_over(request):
            return device
        # The device's quirks do not go for the map.
        pdu.validate(request)
        return overlay

    def _begin_read(self, unit: Unit, call: Call, earlier: Sequence[Pending]) -> Pending:
        instruments = unit.instruments(call.request)
        if isinstance(unit, DeviceUnit) and not earlier:
            reply = asyncio.get_running_loop().create_future()
            unit.submit(call, partial(self._answer, unit, call, reply))
            return Pending(instruments, False, self._done, reply)
        waits = [pending.cleared(()) if unit.queues_reads else pending.reply for pending in earlier]
        handed_over = asyncio.get_running_loop().create_future()
        task = spawn(self._read(unit, call, waits, handed_over))
        return Pending(instruments, False, handed_over, task, passed=call.passed)

    def _answer(self, unit: DeviceUnit, call: Call, reply: "asyncio.Future[bytes]", job: Job[bytes]) -> None:
        try:
            result = unit.reply(call, job)
        except Exception as error:
            result = self._failed(unit, call, error)
        call.client.forget(reply)
        if not reply.cancelled():
            reply.set_result(result)

    def _failed(self, unit: Unit, call: Call, error: Exception) -> bytes:
        failure = as_modbus_error(error, unit.name, request=call.request.hex(" "))
        return self._exception(call.client, call.unit_id, call.request, failure)

    async def _read(
        self,
        unit: Unit,
        call: Call,
        waits: "Sequence[asyncio.Future[Any]]",
        handed_over: "asyncio.Future[None] | None",
    ) -> bytes:
        try:
            await _wait_for_all(waits)
            if handed_over:
                # Nothing else runs before `read` has submitted its jobs.
                handed_over.set_result(None)
            return await unit.read(call)
        except Exception as error:
            return self._failed(unit, call, error)
        finally:
            call.client.forget(asyncio.current_task())

    def _begin_write(self, unit: Unit, call: Call) -> Pending | bytes:
        client, request = call.client, call.request
        if client.listener and client.listener.read_only:
            raise ModbusError(Code.ILLEGAL_FUNCTION, f"listener {client.listener.name} is read_only")
        if not client.may_write:
            raise ModbusError(Code.ILLEGAL_FUNCTION, "the client is not in allow_write")
        if isinstance(unit, MapUnit):
            decoded = unit.decode(request)
            if not decoded.deferred:
                unit.note_direct_write(client.name, request)
            if decoded.deferred or not decoded.is_plain:
                return self._begin_deferred(unit, call, decoded)
        parts, instruments = unit.parts(request), unit.instruments(request)
        reads_later = unit.reads_later(request, parts)
        waits = [
            pending.cleared(parts) if unit.queues_writes else pending.reply
            for pending in client.before(instruments, write=True)
        ]
        write = DeviceWrite(client, parts, call.deadline, _subject(_name(unit, request), request))
        self._writes.accept(write)
        self._note_written(unit, call)
        task = spawn(self._write(unit, call, write, waits))
        if not unit.queues_writes or reads_later is None:
            return Pending(instruments, True, None, task)
        return Pending(instruments, True, write.handed_over, task, reads_later)

    def _note_written(self, unit: Unit, call: Call) -> None:
        if isinstance(unit, MapUnit):
            registers = unit.decode(call.request).registers
        else:
            registers = [
                self._state.written[Register(call.unit_id, through=way_through(call.client.listener))]
            ]
        self._state.written.note_write(registers, call.client, call.arrived_at)

    async def _write(
        self, unit: Unit, call: Call, write: DeviceWrite, waits: "Sequence[asyncio.Future[Any]]"
    ) -> bytes:
        reply = await self._writes.perform(write, waits, partial(unit.reply_to_write, call, write.parts))
        call.client.forget(asyncio.current_task())
        if write.error:
            return self._exception(call.client, call.unit_id, call.request, write.error)
        assert reply is not None
        return reply

    # Writes to outputs, recipes and spares. See `bridge.space.modes`.

    def _begin_deferred(self, unit: MapUnit, call: Call, decoded: DecodedWrite) -> Pending | bytes:
        """Take the values now, so that they have their place. Answer at once, unless something is missing."""
        client, place = call.client, next_place()
        # A lone scan that is answered from memory needs no instruments, which are slow to find.
        earlier = client.before(unit.instruments(call.request), write=True) if client.pending else []
        write, must_be_saved = self._take(unit, call, decoded)
        if reads := [pending.reply for pending in earlier if pending.may_yet_read]:
            # The client's earlier reads must not show these values.
            for instrument in unit.instruments(call.request):
                if instrument.has_taken_since(place):
                    instrument.order.reserve_until(
                        place, asyncio.gather(*reads, return_exceptions=True), call.deadline
                    )
        saved = self._writes.state_file.saved() if must_be_saved else None
        waits: list[asyncio.Future[Any]] = [saved] if saved else []
        if write:
            rest = self._write(
                unit, call, write, waits + [pending.cleared(write.parts) for pending in earlier]
            )
        elif pdu.read_span(call.request) is None:
            if not saved:
                return call.request[:5]
            return Pending(unit.instruments(call.request), True, self._done, spawn(_confirm(call, saved)))
        elif not (waits or earlier) and (reply := self._reply_from_memory(unit, call)):
            return reply
        else:
            rest = self._read(unit, call, waits + [pending.reply for pending in earlier], None)
        return Pending(unit.instruments(call.request), True, None, spawn(rest))

    def _take(self, unit: MapUnit, call: Call, decoded: DecodedWrite) -> tuple[DeviceWrite | None, bool]:
        """Hand each block's values to its mode.

        Returns the accepted write to direct blocks, if any, and whether the reply waits for the state file.
        """
        client, request = call.client, call.request
        shares = decoded.deferred
        write = None
        try:
            for instrument in decoded.instruments:
                instrument.check_not_leaving()
            for mode, values in shares.items():
                mode.check(client, values, call.arrived_at)
            if call.is_late and any(
                mode.commands_device(client, v, call.arrived_at) for mode, v in shares.items()
            ):
                raise ModbusError(Code.BUSY, "the bridge was held up, and the write is past its deadline")
            if decoded.direct and (parts := unit.parts(request, client)):
                write = DeviceWrite(client, parts, call.deadline, _subject(unit.name_for(request), request))
                self._writes.accept(write)
                write.partly_taken = bool(shares)
        except ModbusError:
            for mode, values in shares.items():
                mode.refused(client, values)
            raise
        self._state.written.note_write(decoded.registers, client, call.arrived_at)
        if decoded.reach.spares:
            unit.keep_spares(decoded)
        for instrument in decoded.instruments:
            instrument.failsafes.arm(client)
        must_be_saved = False
        for mode, values in shares.items():
            if write is None:
                must_be_saved |= mode.take(client, values, call.arrived_at)
                continue
            # The direct write has been accepted, and must be made or it would keep its place for ever.
            with contained():
                must_be_saved |= mode.take(client, values, call.arrived_at)
        return write, must_be_saved

    def _reply_from_memory(self, unit: MapUnit, call: Call) -> bytes | None:
        """The reply to a function 23 whose write has been taken. None if its read needs the wire."""
        try:
            return unit.recall(call.request, monotonic())
        except ModbusError as error:
            return self._exception(call.client, call.unit_id, call.request, error)

    def _exception(self, client: Client, unit_id: int, request: bytes, error: ModbusError) -> bytes:
        # What a client left behind when it hung up is dropped, and it never hears of that.
        if not client.gone:
            self._state.clients.refused(client.name, unit_id, request, error, monotonic())
        self._state.exceptions[error.code] += 1
        return pdu.exception_reply(request, error.code)

    def _no_such_unit(self, client: Client, unit_id: int) -> ModbusError:
        listener = client.listener
        if listener and (listener.bus is not None or not listener.serves(unit_id)):
            return ModbusError(Code.NO_PATH, f"listener {listener.name} does not serve unit {unit_id}")
        if unit_id in (0, 255) and unit_id not in self._explained:
            self._explained.add(unit_id)
            hint = f"set the client's unit id to the device's, or give a device or a map unit = {unit_id}"
            log.warning("a client asks for a unit that nothing claims", unit=unit_id, detail=hint)
        return ModbusError(Code.NO_PATH, f"there is no unit {unit_id}")


def _name(unit: Unit, request: bytes) -> str:
    """What the log calls the target of a valid write."""
    return unit.name_for(request) if isinstance(unit, MapUnit) else unit.name


def _subject(name: str, request: bytes) -> Subject:
    if change := pdu.written(request):
        return Subject(name, change.start, list(change.values))
    return Subject(name, None, request.hex(" "))


async def _confirm(call: Call, saved: "asyncio.Future[bool]") -> bytes:
    """A client that has been told that its draft is taken must find it there after a crash."""
    await saved
    call.client.forget(asyncio.current_task())
    return call.request[:5]


async def _wait_for_all(futures: "Sequence[asyncio.Future[Any]]") -> None:
    if unfinished := [future for future in futures if not future.done()]:
        await asyncio.wait(unfinished)
