"""One write, from its parts to its outcome. `bridge.devices.writes.sending` tells the whole story."""

import asyncio
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

from bridge.bus import Dropped, Fate, Kind, Owner, Progress, Standing
from bridge.bus.fate import fate_of
from bridge.bus.job import Job
from bridge.common.clock import monotonic
from bridge.common.log import log
from bridge.config.site import Address, ClientId
from bridge.devices.device import run
from bridge.devices.writes.audit import Audit
from bridge.devices.writes.effects import Effect
from bridge.devices.writes.order import next_place
from bridge.devices.writes.parts import Part
from translators.pdu import Code, ModbusError, Refused
from translators.steps.writes import prepare

if TYPE_CHECKING:
    from bridge.devices.instrument import Instrument

# The range check leaves this much of the deadline for the first write itself, in seconds.
CHECK_MARGIN = 0.15


@dataclass(eq=False)
class Writer(Owner):
    """Whoever makes a write."""

    # For the log.
    name: str = "local"
    # None for the bridge's own writes and commands, which neither arm nor feed a failsafe.
    address: Address | None = None
    # A serial master has no address. Its name is that of its listener.
    is_serial: bool = field(default=False, kw_only=True)
    # Stands for its connection, or for a UDP client's port. A copy of the writer has the same.
    connection: object = field(default_factory=object, kw_only=True, repr=False)

    @property
    def identity(self) -> ClientId | None:
        """What a failsafe's `client` calls it."""
        return self.name if self.is_serial else self.address


class Subject(NamedTuple):
    """What the log says that a write was for."""

    device: str
    register: int | str | None
    value: object


class Origin(Enum):
    """The way by which a write came."""

    DIRECT = "a client or a command, which waits for the outcome"
    OUTPUT = "a value that a client wrote to an output"
    RECIPE = "one step of a recipe"
    FAILSAFE = "a failsafe that has tripped"

    @property
    def is_from_client(self) -> bool:
        """Whether the bridge may turn it away. A recipe that has begun, and a failsafe, must finish."""
        return self in (Origin.DIRECT, Origin.OUTPUT)

    @property
    def reserves_place(self) -> bool:
        """Whether it may have to wait for its turn. An output or a recipe has waited before it writes."""
        return self in (Origin.DIRECT, Origin.FAILSAFE)


class DeviceWrite:
    """A write to one device or several.

    `insist` tries it even on a device whose writes keep failing. `place` is that of the output or the recipe
    that it belongs to. Any other write gets the next one: see `bridge.devices.writes.order`.
    """

    def __init__(
        self,
        writer: Writer,
        parts: Sequence[Part],
        deadline: float,
        subject: Subject,
        origin: Origin = Origin.DIRECT,
        *,
        insist: bool = False,
        place: int | None = None,
    ) -> None:
        self.writer, self.parts, self.deadline, self.subject = writer, parts, deadline, subject
        self.origin, self.place = origin, place or next_place()
        self.instruments = list(dict.fromkeys(each for part in parts for each in part.instruments))
        # Why it failed, once it has ended.
        self.error: ModbusError | None = None
        # The same request also wrote to outputs or a recipe, and those have taken their values.
        self.partly_taken = False
        # What it does, if that is less than its settings say: an output's word may keep some bits.
        self.effects: list[Effect] | None = None
        loop = asyncio.get_running_loop()
        # Done once all of its jobs are with their buses, which keep them ahead of the writer's later reads.
        self.handed_over: asyncio.Future[None] = loop.create_future()
        self.ended: asyncio.Future[None] = loop.create_future()
        self._client, self._insist = writer.name, insist
        self._progress = Progress()
        self._jobs: list[asyncio.Future[Job[Any]]] = []

    def effects_on(self, instrument: "Instrument") -> list[Effect]:
        if self.effects is not None:
            return self.effects
        return [effect for part in self._parts_for(instrument) for effect in part.effects(instrument.layout)]

    def has_begun_on(self, instrument: "Instrument") -> bool:
        return any(part.job and part.job.started for part in self._parts_for(instrument))

    def is_confirmed_by(self, instrument: "Instrument") -> bool:
        return all(part.device and part.fate is Fate.CONFIRMED for part in self._parts_for(instrument))

    def withdraw(self, instrument: "Instrument", code: Code, reason: str) -> None:
        """Give up the parts that reach an instrument. A part that has begun to write still goes on."""
        for part in self._parts_for(instrument):
            if not (part.job and part.job.ended):
                part.error = Dropped(code, reason)
                if part.job:
                    part.job.withdrawn = True
        if self.origin.reserves_place:
            instrument.order.release(self.place)

    def hand_over(self, answered: Mapping["Instrument", bool] | None = None) -> None:
        """Give every part to its bus. `answered` is what `check_ranges` has found."""

        def rank(part: Part) -> int:
            if answered and part.device and part.device.instrument in answered:
                return -1 if answered[part.device.instrument] else Standing.MISSED
            return _standing(part)

        # The bus also puts live devices first, but if it is awake, it starts on the first job that it gets.
        for part in sorted(self.parts, key=rank):
            if not part.error:
                for instrument in part.instruments:
                    instrument.make_way(self)
                self._jobs.append(self._submit(part))
        self._give_up_place()

    async def outcome(self) -> None:
        """Wait for the parts that have been handed over. Raises the first failure."""
        for job in self._jobs:
            await job
        if failed := [(part.name, part.error) for part in self.parts if part.error]:
            raise self._failure(failed)

    def end(self, error: Exception | None, audit: Audit | None) -> None:
        """Decide the exception code, and log the write. `error` may also be that of a read that followed."""
        if error:
            self.error = as_modbus_error(error, self.subject.device)
            may_have_written = self.partly_taken or any(part.may_have_written for part in self.parts)
            # Any code but 0B would say that the request has had no effect, and invite a repeat.
            if fate_of(self.error, may_have_written) is Fate.LOST:
                self.error = ModbusError(Code.NO_ANSWER, str(self.error))
        self._give_up_place()
        self.ended.set_result(None)
        if audit:
            audit.record(self._client, *self.subject, self.error, self._device_behind_map())

    def _give_up_place(self) -> None:
        if not self.handed_over.done():
            self.handed_over.set_result(None)
            for instrument in self.instruments if self.origin.reserves_place else ():
                instrument.order.release(self.place)

    def _parts_for(self, instrument: "Instrument") -> list[Part]:
        return [part for part in self.parts if instrument in part.instruments]

    def _device_behind_map(self) -> str | None:
        """The one device that this write is for, if its subject calls that something else."""
        names = {part.device.config.name for part in self.parts if part.device}
        return names.pop() if len(names) == 1 and self.subject.device not in names else None

    async def check_ranges(self, parts: Sequence[Part]) -> dict["Instrument", bool]:
        """Ask devices for their decimals, and raise 03 if a value does not fit. Returns who answered.

        It asks one device at a time, so that it can stop when silent devices have used up the time.
        """
        answered: dict[Instrument, bool] = {}
        for part in sorted(parts, key=_standing):
            assert part.device
            if part.error or _standing(part) >= Standing.MISSED:
                continue
            job = self._job(part, prepare(part.device.target, part.settings, retry=False))
            # If writes on other buses wait for this too, it must not give way to one bus's reads.
            job.is_urgent = any(other.bus is not part.bus for other in self.parts)
            time_left = self.deadline - CHECK_MARGIN - monotonic()
            await asyncio.wait([run(part.bus, job)], timeout=max(0.0, time_left))
            if not job.ended:
                # Other writes to all of these devices are waiting behind this one.
                job.withdrawn = True
                break
            error = job.error
            if error and error.code == Code.ILLEGAL_VALUE:
                raise self._failure([(part.name, error)])
            if isinstance(error, Dropped):
                break
            missed = error is not None and error.code == Code.NO_ANSWER and not isinstance(error, Refused)
            answered[part.device.instrument] = not missed
            if missed and monotonic() + part.link.timeout + CHECK_MARGIN > self.deadline:
                break
        return answered

    def _job(self, part: Part, steps: Any) -> Job[Any]:
        return Job(part.link, steps, Kind.WRITE, self.writer, self.deadline, self._insist, self._progress)

    def _submit(self, part: Part) -> "asyncio.Future[Job[Any]]":
        part.job = self._job(part, part.steps)
        part.job.changed, part.job.is_urgent = part.changed, part.is_urgent
        return run(part.bus, part.job, partial(_conclude, part))

    def _failure(self, failed: Sequence[tuple[str, ModbusError]]) -> ModbusError:
        """The code of the first failure, with a message that names every device that failed."""
        first_name, first = failed[0]
        if len(failed) == 1 and first_name == self.subject.device:
            return ModbusError(first.code, str(first))
        names: dict[str, list[str]] = {}
        for name, error in failed:
            names.setdefault(str(error), []).append(name)
        return ModbusError(first.code, "; ".join(f"{', '.join(own)}: {why}" for why, own in names.items()))


def _conclude(part: Part, job: Job[Any]) -> None:
    # For a job that was withdrawn in time, `withdraw` has given the better reason.
    if not (part.error and isinstance(job.error, Dropped)):
        part.error = job.error
    part.update_samples(job)


def _standing(part: Part) -> Standing:
    return part.bus.standing(part.link.address)


def as_modbus_error(error: Exception, device: str, **details: object) -> ModbusError:
    """Any exception but a ModbusError is a bug in the bridge. It is logged, and becomes exception 04."""
    if isinstance(error, ModbusError):
        # Callers keep it in a variable. A traceback leads back to their frame, which would make a cycle
        # that holds the whole site: see `bridge.daemon.garbage`.
        error.__context__ = None
        return error.with_traceback(None)
    log.error("internal error", device=device, **details, exc_info=error)
    return ModbusError(Code.FAILURE, f"internal error: {error!r}")
