"""A block of a map whose `mode` is "output". `bridge.devices.outputs` does the work."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from bridge.common.clock import monotonic
from bridge.devices.instrument import Instrument
from bridge.devices.outputs import Binding, Output, Written
from bridge.devices.outputs.last_values import ClientValue, ClientWords
from bridge.devices.outputs.sender import MAX_WAITING
from bridge.devices.recipes.drafts import Field, field_of
from bridge.devices.writes.write import Writer
from bridge.space.blocks import BlockView
from bridge.space.modes import BlockMode, SlotWrite
from bridge.space.written import WrittenRegisters
from translators.pdu import Code, ModbusError
from translators.steps.writes import Setting


class PlannedOutputs:
    """One instrument's outputs in a site that is being built. The site before still serves meanwhile.

    An output is known by its point, wherever a map has it. So it keeps its state through a reload.
    """

    def __init__(self, instrument: Instrument) -> None:
        self.outputs: list[tuple[Output, Binding]] = []
        # To be told when the state of the outputs may have changed.
        self.listeners: list[Callable[[], None]] = []
        self._running: dict[Field, list[Output]] = {}
        for output in instrument.sender.outputs:
            self._running.setdefault(field_of(output.binding.point), []).append(output)

    def add(self, binding: Binding) -> Output:
        running = self._running.get(field_of(binding.point))
        output = running.pop(0) if running else Output(binding)
        self.outputs.append((output, binding))
        return output


class _Share(NamedTuple):
    """One output's part in a client's write."""

    output: Output
    slot_write: SlotWrite
    setting: Setting
    value: ClientValue


class OutputBlock(BlockMode):
    """Finds out which of the values that clients write to one block are requests, and tells their sender."""

    def __init__(self, view: BlockView, planned: PlannedOutputs, written: WrittenRegisters) -> None:
        self._instrument, self._written = view.device.instrument, written
        writable = (slot for slot in view.block.slots if slot.writes)
        self._outputs = {
            (slot.at, slot.bit): planned.add(Binding(view.device, view.block, slot)) for slot in writable
        }
        # The latest values, and what they come to. A PLC's scan mostly brings the same again.
        self._latest: Sequence[SlotWrite] = ()
        self._latest_shares: list[_Share] = []

    def check(self, client: Writer, values: Sequence[SlotWrite], arrived_at: float) -> None:
        for output, each, setting, _ in self._shares(values):
            if not output.is_served:
                raise ModbusError(Code.BUSY, "a reload has removed the output, or the bridge is stopping")
            if self._instrument.sender.is_full(output) and self.commands_device(client, [each], arrived_at):
                layout = self._instrument.layout
                if not layout.is_stop(layout.of_setting(setting)):
                    name = f"{output.binding.device.config.name}.{output.binding.point.name}"
                    raise ModbusError(Code.BUSY, f"{MAX_WAITING} changes of {name} are waiting already")

    def commands_device(self, client: Writer, values: Sequence[SlotWrite], arrived_at: float) -> bool:
        return any(
            self._written.judge(each.written, client, value, arrived_at).is_request
            for _, each, _, value in self._shares(values)
        )

    def refused(self, client: Writer, values: Sequence[SlotWrite]) -> None:
        self._tell_recipe(values)
        for _, each, _, value in self._shares(values):
            each.written.clients.heard(client, value, monotonic())

    def take(self, client: Writer, values: Sequence[SlotWrite], arrived_at: float) -> bool:
        self._tell_recipe(values)
        taken = []
        for output, each, setting, value in self._shares(values):
            output.clients = each.written.clients
            verdict = self._written.take(each.written, client, value, arrived_at)
            if verdict.is_request:
                before = self._setting(each, verdict.before) if verdict.before else None
                taken.append(Written(output, setting, verdict, before))
            elif not output.take_routine(setting, client.name, arrived_at):
                taken.append(Written(output, setting, verdict))
        if taken:
            self._instrument.sender.take(taken, client, arrived_at)
        return False

    def _tell_recipe(self, values: Sequence[SlotWrite]) -> None:
        """A Stop among the values keeps a recipe from starting the device, even if it is only a repeat."""
        if hold := self._instrument.hold:
            for share in self._shares(values):
                hold.hear_of(self._instrument.layout.of_setting(share.setting), will_be_sent=False)

    def _shares(self, values: Sequence[SlotWrite]) -> list[_Share]:
        if values is not self._latest and values != self._latest:
            self._latest_shares = [self._share(each, each.setting) for each in values if each.setting]
        self._latest = values
        return self._latest_shares

    def _share(self, each: SlotWrite, setting: Setting) -> _Share:
        output = self._outputs[each.slot.at, each.slot.bit]
        value = ClientValue(each.words, partial(_equals, output, setting), output.has_stop(setting))
        return _Share(output, each, setting, value)

    def _setting(self, each: SlotWrite, words: ClientWords) -> Setting | None:
        with suppress(ModbusError):
            return each.slot.setting_for(words)
        return None


def _equals(output: Output, setting: Setting, words: ClientWords) -> bool:
    with suppress(ModbusError):
        return output.same(setting, output.binding.slot.setting_for(words))
    return False
