"""The scan itself: sweeps, and what to make of each thing that is heard.

A sweep waits only a glance at each address, and still finds slow devices: a late reply shows its sender, and
a garbled one makes the scan ask those addresses again. A device counts once it has answered while no other
request was waiting. Some slow devices do not reply if they hear more traffic, so the lowest addresses also
get the whole timeout.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace

from bridge.bus.line.port import Port, PortError, open_port
from bridge.config.findings import listed
from bridge.config.site import PortConfig
from bridge.scan.line import SHORTEST_FRAME, Heard, ScanPort
from bridge.scan.models import Reader, identify
from bridge.scan.plan import ScanSetting, Sweep
from bridge.scan.survey import read_texts, survey
from translators.codecs import GLITCH
from translators.codecs.hooks import quirks_needed
from translators.codecs.quirks import as_key
from translators.detection import Found
from translators.gateway import Gateway
from translators.registry import PROTOCOLS

# With junk after this many calls in a row, it is not one address that is at fault.
STREAK = 4
CLASH = "two devices probably share it: disconnect one and give it another address"


@dataclass
class Result:
    """What one setting has brought."""

    # By the gateway that they are behind, if any, and address.
    devices: dict[tuple[int | None, int], Found] = field(default_factory=dict)
    # What is wrong at an address.
    problems: dict[int, str] = field(default_factory=dict)
    # The addresses that a call heard nothing from, in a wait that may have been too short.
    quiet: list[int] = field(default_factory=list)
    # Whether some address is known to be silent. Junk from all of them says nothing for the setting.
    selective: bool = False
    garbled: bool = False

    def is_open(self, address: int) -> bool:
        return (None, address) not in self.devices and address not in self.problems and not self.has_gateway

    @property
    def has_gateway(self) -> bool:
        """A gateway has its line to itself: whatever else answers is behind it."""
        return any(found.gateway for found in self.devices.values())

    @property
    def right(self) -> bool:
        return bool(self.devices or (self.problems and self.selective))


def duration(sweeps: Sequence[Sweep]) -> str:
    seconds = sum(sweep.seconds for sweep in sweeps)
    return f"{max(seconds, 1):.0f} s" if seconds < 90 else f"{seconds / 60:.0f} min"


@dataclass
class Search:
    """One scan of one port. `results` is valid at every moment, so an interruption loses nothing."""

    # How long the line must be silent to show that there is no other master.
    silence: float
    # For a line of progress, and for a passing one.
    say: Callable[[str], None]
    tick: Callable[[str], None]
    results: dict[ScanSetting, Result] = field(default_factory=dict)
    # The sweep in hand, and those that follow unless something is found.
    waiting: list[Sweep] = field(default_factory=list)
    # The planned seconds of the sweeps that are done.
    _spent: float = 0.0
    _said: set[str] = field(default_factory=set)
    # The settings that the port does not take, and what it said of each.
    _refused: dict[PortConfig, PortError] = field(default_factory=dict)

    @property
    def share(self) -> float:
        """How far it has got, from 0 to 1."""
        return self._spent / (self._spent + sum(sweep.seconds for sweep in self.waiting))

    def run(self, sweeps: Sequence[Sweep], everything: bool) -> None:
        """Raises PortError or Traffic. Unless `everything`, it ends with the first setting that is right."""
        waiting = list(sweeps)
        while waiting:
            self.waiting = list(waiting)
            sweep = waiting.pop(0)
            self._run(sweep)
            self._spent += sweep.seconds
            if (result := self.results.get(sweep.setting)) is None:
                continue
            own = [other for other in waiting if other.setting == sweep.setting]
            others = [other for other in waiting if other.setting != sweep.setting]
            if result.garbled or result.has_gateway:
                waiting = others if result.garbled or everything else []
            elif result.right:
                waiting = own + others * everything
                if own:
                    self._once(f"The settings are {sweep.setting}.", f" About {duration(waiting)} to go.")
        if self._refused and not self.results:
            raise next(iter(self._refused.values()))

    def _open(self, config: PortConfig) -> Port | None:
        """None for settings that the port does not take: a Raspberry Pi's mini UART has no parity."""
        if config in self._refused:
            return None
        try:
            return open_port(config)
        except PortError as error:
            # A port that cannot even do 9600 8N1 is at fault itself, and its error ends the scan.
            usual = replace(config, baud=9600, parity="none", data_bits=8, stop_bits=1)
            if usual == config:
                raise
            open_port(usual).close()
            self._refused[config] = error
            self._once(f"Warning: {config.path}: {error}.", " The scan goes on with other settings.")
            return None

    def _once(self, text: str, more: str = "") -> None:
        if text not in self._said:
            self._said.add(text)
            self.say(text + more)

    def _run(self, sweep: Sweep) -> None:
        setting, first = sweep.setting, not self.results
        result = self.results.get(setting, Result())
        addresses = list(filter(result.is_open, sweep.addresses))
        if not addresses or (port := self._open(setting.port)) is None:
            return
        self.results[setting] = result
        with closing(port):
            for warning in port.warnings:
                self._once(f"Warning: {warning}.")
            line = ScanPort(port, setting)
            if first:
                self.say(f"Listening for another master for {self.silence:g} s")
                line.expect_silence(self.silence)
            self.say(f"Trying {setting}, {listed('address', addresses)}{', slowly' * sweep.patient}")
            for heard in self._call_each(line, addresses, sweep.wait, result):
                self._follow_up(line, heard, result)
                if result.has_gateway:
                    break
            if line.echoes:
                self._once("The adapter echoes what is sent. That is no device, and does no harm.")

    def _call_each(
        self, line: ScanPort, addresses: list[int], wait: float, result: Result
    ) -> Iterator[Heard]:
        streak = 0
        for address in addresses:
            self.tick(f"  address {address}")
            before = len(line.heard.junk)
            line.call(address, wait)
            answered, junk, _ = line.heard
            streak = streak + 1 if len(junk) > before and not answered else 0
            if not (streak or answered):
                result.quiet.append(address)
            if streak == STREAK and not result.right:
                line.expect_silence(self.silence)
                result.garbled = True
                self.say(
                    "  Every address brings junk: the baud rate or parity is wrong. "
                    "Failing that, A and B are swapped, or two sets of devices share these addresses."
                )
                return
            if answered or (junk and streak in (0, STREAK)):
                yield line.settle()
                streak = 0
        yield line.settle()

    def _follow_up(self, line: ScanPort, heard: Heard, result: Result) -> None:
        suspects = heard.suspects if len(heard.junk) >= SHORTEST_FRAME else []
        if suspects:
            line.expect_silence(self.silence)
        for address in dict.fromkeys((*heard.answered, *suspects)):
            if result.is_open(address):
                self._examine(line, address, address in heard.answered, result)

    def _examine(self, line: ScanPort, address: int, answered: bool, result: Result) -> None:
        """Nothing counts as a device until it has answered with no other request outstanding."""
        self.tick(f"  address {address}")
        garbled = 0
        for _ in range(2):
            outcome = line.ask(address, line.setting.request)
            if outcome.reply:
                self._add(line, address, result)
                return
            garbled += bool(outcome.heard.strip(GLITCH))
            if not (garbled or answered):
                return
        codec = PROTOCOLS[line.setting.protocol].codec
        if garbled == 2 and (quirks := quirks_needed(codec, address, line.setting.request, outcome.heard)):
            # Its checksum has come out right, so the line settings are.
            result.selective = True
            result.problems[address] = f"its replies break the specification: give it {as_key(quirks)}"
        elif garbled == 2:
            others = [other for other in result.quiet if other != address]
            if others and not (result.selective or result.devices):
                result.selective = not line.ask(others[-1], line.setting.request).heard.strip(GLITCH)
            proven = result.selective or result.devices
            cause = CLASH if proven else f"the baud rate or parity is wrong, or else {CLASH}"
            result.problems[address] = f"its replies are garbled, so {cause}"
        elif answered:
            longer = f"--timeout {2 * line.setting.timeout:g}s"
            result.problems[address] = f"it answered late, or only once: scan again with {longer}"
        else:
            return
        self.say(f"  address {address}: {result.problems[address]}")

    def _add(self, line: ScanPort, address: int, result: Result) -> None:
        reader = Reader(line, address)
        result.devices[None, address] = Found(address, "not identified: the scan ended too soon")
        found = self._keep(reader, identify(reader, self._once), result)
        if gateway := found.gateway:
            result.devices = {(None, address): found}
            self.say(f"  {gateway.scan_note}")
            # The gateway has its line to itself, so there is no other model to keep silence for.
            line.gap = 0.0
            for behind in gateway.addresses_behind:
                self.tick(f"  controller {behind}")
                if behind != address and (listed_one := gateway.find_behind(reader, behind)):
                    self._keep(reader, listed_one, result, gateway)

    def _keep(self, reader: Reader, found: Found, result: Result, behind: Gateway | None = None) -> Found:
        """Note a device at once, in case the scan is interrupted, and then again with its points."""
        result.devices[found.via, found.address] = found
        found = result.devices[found.via, found.address] = survey(reader, found, behind)
        self.say(f"  {'address' if found.via is None else 'controller'} {found.address}: {found.model}")
        if texts := read_texts(reader, found):
            self.say("    " + ", ".join(f"{name} {text}" for name, text in texts.items()))
        for warning in found.warnings:
            self.say(f"  Warning: {warning}")
        return found
