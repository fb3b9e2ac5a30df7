"""The four promises, judged from the records of the devices and the clients. The bridge is never asked."""

import math
import tomllib
from bisect import bisect_left
from dataclasses import dataclass
from itertools import groupby, pairwise
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple

from checks.gateway.plant import AROUND_PROGRAM, PROGRAM
from checks.gateway.plc import TIMEOUT

SITE = Path(__file__).with_name("site.toml").read_text()
_KEYS = tomllib.loads(SITE)


def _seconds(text):
    return float(text.removesuffix("s"))


# Each limit is the site's own, and one timeout for the exchange that is on the wire when it runs out.
# The site's buses are alike in this, and so are its input maps, from map 0, and its output maps, from map 4.
_EXCHANGE = _seconds(_KEYS["bus"]["ovens"]["timeout"])
OLDEST_VALUE = _seconds(_KEYS["map"][0]["stale_after"]) + _EXCHANGE
LATEST_SETTING = _seconds(_KEYS["server"]["write_deadline"]) + _EXCHANGE
LATEST_OUTPUT = _seconds(_KEYS["map"][4]["expire"]) + _EXCHANGE
# A recipe is some 30 exchanges. It has no deadline of its own, but this is shorter than a gateway's start.
LATEST_RECIPE = 20
# The exception codes which promise that nothing was written.
_UNSENT = (0x01, 0x06, 0x0A)
_AT = attrgetter("at")


@dataclass
class Outage:
    """A time in which the test has taken these devices, or the whole gateway, away from the clients."""

    names: set[str]
    begun: float
    ended: float = math.inf


class Breach(NamedTuple):
    """A promise that was not kept."""

    at: float
    promise: int
    text: str


def _between(records, first, last, key=_AT):
    return records[bisect_left(records, first, key=key) : bisect_left(records, last, key=key)]


class Judge:
    """Judges one device. The records grow meanwhile, so it looks only at what came before `until`."""

    def __init__(self, device, plant, plc, hmi, outages, until):
        self._device, self._name, self._until = device, device.name, until
        self._has_failsafe = device in plant.pumps
        self._scans = [scan for scan in plc.scans if scan.sent < until]
        self._settings = [each for each in hmi.settings if each.device == device.name and each.sent < until]
        self._recipes = list(hmi.recipes) if device is plant.furnace else []
        self._taken = [write for write in device.taken if write.at < until]
        self._outages = [outage for outage in outages if device.name in outage.names]
        self._has_level = device is not plant.furnace

    def breaches(self):
        rules = {
            1: [self._values_were_held],
            2: [self._settings_went_once, self._levels_went_in_order, self._nothing_else_went],
            3: [self._scans_were_good, self._settings_were_confirmed, self._outputs_arrived],
            4: [self._starts_were_asked_for],
        }
        for promise, checks in rules.items():
            for check in checks:
                for at, text in check():
                    yield Breach(at, promise, f"{self._name} {text}")

    def _is_calm(self, first, last):
        return not any(outage.begun <= last and first <= outage.ended for outage in self._outages)

    def _has_ended(self, request):
        return request.ended is not None and request.ended < self._until

    def _writes_to(self, register):
        return [write for write in self._taken if write.register == register]

    def _scans_between(self, first, last):
        return _between(self._scans, first, last, attrgetter("sent"))

    def _changes(self, kind):
        """When the PLC first wrote each new value of this device's `levels` or `runs`, and the value."""
        scans = [scan for scan in self._scans if self._name in getattr(scan, kind)]
        return [
            (next(run).sent, value)
            for value, run in groupby(scans, lambda scan: getattr(scan, kind)[self._name])
        ]

    def _values_were_held(self):
        for scan in self._scans:
            if self._has_ended(scan) and scan.is_good(self._name):
                held = _between(self._device.held, scan.sent - OLDEST_VALUE, scan.ended)
                for point in ("measured", "level"):
                    value = getattr(scan.inputs[self._name], point)
                    if not any(getattr(each, point) == value for each in held):
                        yield (
                            scan.sent,
                            f"was shown with a good {point} value of {value}, which it had not held lately",
                        )

    def _settings_went_once(self):
        writes = self._writes_to(self._device.setting)
        asked = {each.value: each for each in self._settings}
        for write in writes:
            if not (setting := asked.get(write.value)):
                yield write.at, f"took the setting {write.value}, which was not meant for it"
            elif write.at > setting.sent + LATEST_SETTING:
                yield write.at, f"took the setting {write.value} after {write.at - setting.sent:.1f} s"
            elif setting.answer in _UNSENT:
                yield write.at, f"took the setting {write.value}, though the HMI got {setting.answer:02X}"
        for earlier, later in pairwise(writes):
            if later.value <= earlier.value:
                yield later.at, f"took the setting {later.value} after {earlier.value}"
        values = {write.value for write in writes}
        for setting in filter(self._has_ended, self._settings):
            if setting.answer == "confirmed" and setting.value not in values:
                yield setting.ended, f"never took the setting {setting.value}, which was confirmed"

    def _levels_went_in_order(self):
        writes = self._writes_to(self._device.level) if self._has_level else []
        for write in writes:
            scans = self._scans_between(write.at - LATEST_OUTPUT, write.at)
            if not any(scan.levels[self._name] == write.value for scan in scans):
                yield write.at, f"took the level {write.value}, which the PLC had not just written to it"
        for earlier, later in pairwise(writes):
            # By design, a level that the PLC still writes goes again to a device that has been away.
            is_repeat = later.value == earlier.value and self._is_calm(earlier.at, later.at)
            if is_repeat or later.value < earlier.value:
                yield later.at, f"took the level {later.value} after {earlier.value}"

    def _nothing_else_went(self):
        device = self._device
        for write in self._taken:
            if write.register == device.setting or (self._has_level and write.register == device.level):
                continue
            if recipe := self._recipe_before(write):
                if (write.register, write.value) in [
                    *zip(PROGRAM, recipe.values, strict=True),
                    *AROUND_PROGRAM,
                ]:
                    continue
            elif write.register == device.command and (device.starts(write.value) or self._may_stop(write)):
                # Starts have a rule of their own.
                continue
            yield write.at, f"took {write.value} in register {write.register:#x}, which nobody had asked for"
        for recipe in self._recipes:
            registers = [each.register for each in self._taken if self._recipe_before(each) is recipe]
            if any(registers.count(register) > 1 for register in PROGRAM):
                yield recipe.sent, "took a value of one recipe twice"

    def _recipe_before(self, write):
        recent = [each for each in self._recipes if each.sent < write.at < each.sent + LATEST_RECIPE]
        return recent[-1] if recent else None

    def _may_stop(self, write):
        scans = self._scans_between(write.at - LATEST_OUTPUT, write.at)
        is_asked = any(scan.runs.get(self._name) == 0 for scan in scans)
        return is_asked or (self._has_failsafe and not self._is_calm(write.at, write.at))

    def _scans_were_good(self):
        for scan in filter(self._has_ended, self._scans):
            if not scan.is_good(self._name) and self._is_calm(scan.sent, scan.ended):
                how = (
                    f"had quality {scan.inputs[self._name].quality}"
                    if scan.inputs
                    else "was in a scan that failed"
                )
                yield scan.ended, f"{how}, with nothing wrong on its line"
        # A PLC that cannot connect makes no scans at all.
        for earlier, later in pairwise([*(scan.sent for scan in self._scans), self._until]):
            if later - earlier > TIMEOUT and self._is_calm(earlier, later):
                yield later, f"could not be read for {later - earlier:.0f} s"

    def _settings_were_confirmed(self):
        for setting in filter(self._has_ended, self._settings):
            if setting.answer != "confirmed" and self._is_calm(setting.sent, setting.ended):
                yield (
                    setting.ended,
                    f"had a setting answered with {setting.answer}, with nothing wrong on its line",
                )

    def _outputs_arrived(self):
        for kind, register in (("levels", self._device.level), ("runs", self._device.command)):
            for sent, value in self._changes(kind):
                due = sent + LATEST_OUTPUT
                writes = _between(self._writes_to(register), sent, due)
                if due < self._until and self._is_calm(sent, due) and value not in [w.value for w in writes]:
                    yield due, f"did not get {value} in register {register:#x} within {LATEST_OUTPUT:.0f} s"

    def _starts_were_asked_for(self):
        """Each Run needs a request of its own: a change from Stop to Run at the PLC, or a whole recipe."""
        requests = [sent for sent, value in self._changes("runs") if value]
        recipes = list(self._recipes)
        for write in self._writes_to(self._device.command):
            if not self._device.starts(write.value):
                continue
            if recent := [sent for sent in requests if sent < write.at < sent + LATEST_OUTPUT]:
                requests.remove(recent[0])
            elif (recipe := self._recipe_before(write)) in recipes and write.program == recipe.values:
                recipes.remove(recipe)
            else:
                yield write.at, "was sent a Run that nobody had just asked for"
