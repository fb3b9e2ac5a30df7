"""Warnings for `check`: line settings that a Dixell cannot work with, and what would stop an XJ500's log.

A controller must be on 9600 8N1. An XJ500 must be on 19200 baud, with RTS and DTR low and no `rs485`, and its
controllers need `via` in place of `bus`. Polling a point that is not in its records needs transparent mode.
So do a failsafe and unpolled outputs, which `transparent = "never"` would refuse.
"""

from translators.checks import BusView, DeviceView, Traps
from translators.drivers.dixell import xj500
from translators.drivers.dixell.transparent_mode import Transparency

_MOST_NAMES = 4


def traps(bus: BusView) -> Traps:
    policies = {each.link.address: each.policy for each in bus.gateways if isinstance(each, Transparency)}
    wired_directly = [
        device
        for device in bus.devices
        if not {"dixell", "dixell-xr"}.isdisjoint(device.target.profile.lineage) and not device.target.gateway
    ]
    if policies:
        yield from _xj500_port(bus, wired_directly)
    elif wired_directly and (bus.baud, bus.parity, bus.stop_bits) != (9600, "none", 1):
        yield (
            f"bus.{bus.name}",
            f"{wired_directly[0].name} is a Dixell controller, and those talk at 9600 8N1. "
            "Set the bus to that, unless this model's manual says otherwise.",
        )
    for device in bus.devices:
        gateway = device.target.gateway
        if gateway and gateway.address in policies:
            yield from _forwarded_reads(device, policies[gateway.address])
            yield from _forwarded_writes(device, policies[gateway.address])


def _xj500_port(bus: BusView, wired_directly: list[DeviceView]) -> Traps:
    where = f"bus.{bus.name}"
    if bus.baud != xj500.BAUD:
        yield where, f"an XJ500 talks at {xj500.BAUD} baud, not {bus.baud}. Set baud = {xj500.BAUD}."
    if bus.rts or bus.dtr or bus.rs485:
        yield where, "an XJ500 answers only while RTS and DTR are low. Remove rts, dtr and rs485."
    for device in wired_directly:
        yield (
            f"device.{device.name}",
            "it is on an XJ500's port, where a controller is heard only through the XJ500. "
            "Name the XJ500 with via, in place of bus.",
        )


def _forwarded_reads(device: DeviceView, policy: str) -> Traps:
    allowed = policy == "on-demand"
    # A point that is read only when asked for costs nothing until then. But if such reads are forbidden,
    # and the point is not there to be written either, it is of no use.
    read = [use.point for use in device.uses if use.polled or not (allowed or use.writable)]
    names = list(dict.fromkeys(point.name for point in read if device.target.is_forwarded(point.span)))
    if not names:
        return
    shown = ", ".join(names[:_MOST_NAMES]) + (", ..." if len(names) > _MOST_NAMES else "")
    if allowed:
        outcome = "in which the XJ500 logs nothing"
    else:
        outcome = f'which transparent = "{policy}" forbids, so it always fails'
    yield (
        f"device.{device.name}",
        f"polling {shown} needs transparent mode, {outcome}. Poll only points that the XJ500's records have.",
    )


def _forwarded_writes(device: DeviceView, policy: str) -> Traps:
    has_outputs = any(use.writable and not use.polled for use in device.uses)
    if policy == "never" and (device.has_failsafe or has_outputs):
        yield (
            f"device.{device.name}",
            f"its {'failsafe' if device.has_failsafe else 'map'} needs transparent mode to write, which "
            'transparent = "never" forbids. Set transparent = "writes" on the XJ500.',
        )
