"""The [listener.NAME] tables, and the failsafes that name one."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from ipaddress import ip_address
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, Field

from bridge.config.buses import BusDraft
from bridge.config.findings import Findings, Names, listed
from bridge.config.schema import SiteTable
from bridge.config.server_tables import clash
from bridge.config.site import DeviceConfig, Endpoint, ListenerConfig, PortConfig
from bridge.config.values import MAX_UNIT, EchoSetting, Text, Units, parse_endpoint, spelled, within
from bridge.files.text import Duration, Parser, nearest, show
from translators.codecs.serving import BROADCAST
from translators.driver import silent_char_time
from translators.registry import PROTOCOLS

MAX_LISTENERS = 64
# The framing with transaction ids. Every other is a driver's.
MODBUS_TCP = "tcp"
_SERIAL_KEYS = ("baud", "parity", "data_bits", "stop_bits", "rs485", "echo")
# A serial listener's `reply_within` must be at least this many characters, of which 3.5 are silence.
_LEAST_CHARS = 8


class _NetworkAddress(NamedTuple):
    """The value of a listener's `listen` key."""

    transport: Literal["tcp", "udp"]
    endpoint: Endpoint


def _network_address(value: object) -> _NetworkAddress:
    if isinstance(value, str) and "://" in value:
        scheme, _, rest = value.strip().partition("://")
        if scheme.lower() not in ("udp", "tcp"):
            raise ValueError(f'{show(value)} is not an address. Write "HOST:PORT" or "udp://HOST:PORT".')
        return _NetworkAddress("udp" if scheme.lower() == "udp" else "tcp", parse_endpoint(rest))
    return _NetworkAddress("tcp", parse_endpoint(value))


def _protocol(word: str) -> str:
    known = [MODBUS_TCP, *(name for name, protocol in PROTOCOLS.items() if protocol.frame_at)]
    if word.lower() not in known:
        choices = ", ".join(map(show, dict.fromkeys(known)))
        raise ValueError(f"must be one of {choices}, not {show(word)}.{nearest(word, known)}")
    return word.lower()


class ListenerTable(SiteTable):
    """[listener.NAME]: one more way into the register space."""

    pivotal = ("listen", "port", "protocol", "units", "bus")

    listen: Annotated[_NetworkAddress, Parser(_network_address, kind="address")] | None = None
    port: Text | None = None
    protocol: Annotated[Text, AfterValidator(_protocol)] | None = None
    units: Units | None = None
    bus: Text | None = None
    read_only: bool = False
    broadcast: bool = False
    reply_within: Annotated[Duration, within("20ms", "60s")] = ListenerConfig.reply_within
    baud: Annotated[int, Field(ge=50, le=4_000_000)] = PortConfig.baud
    parity: Annotated[Literal["none", "even", "odd"], spelled(n="none", e="even", o="odd")] = "none"
    data_bits: Literal[7, 8] = 8
    stop_bits: Literal[1, 2] = 1
    rs485: bool = False
    echo: EchoSetting = None


def read_listener_tables(
    tables: Mapping[str, object],
    listeners: Names[ListenerConfig],
    buses: Names[BusDraft],
    base: Path,
    findings: Findings,
) -> None:
    if len(tables) > MAX_LISTENERS:
        findings.add("listener", f"{len(tables)} listeners are more than {MAX_LISTENERS}. Remove some.")
    for name, data in tables.items():
        where = f"listener.{name}"
        table = findings.table(ListenerTable, data, where)
        if table and (table.listen is None) == (table.port is None):
            advice = 'Give either listen = "0.0.0.0:503" for the network, or port = "/dev/ttyUSB1".'
            findings.add(
                where, f"it has {'both listen and' if table.port else 'no listen and no'} port. {advice}"
            )
            table = None
        listeners.add(name, _listener(name, table, buses, base, findings) if table else None, where)


def _listener(
    name: str, table: ListenerTable, buses: Names[BusDraft], base: Path, findings: Findings
) -> ListenerConfig:
    where = f"listener.{name}"
    bus = None if table.bus is None else buses.find(table.bus, f"{where}.bus")
    config = ListenerConfig(
        name=name,
        transport=table.listen.transport if table.listen else "serial",
        protocol=table.protocol or (MODBUS_TCP if table.listen else "rtu"),
        listen=table.listen.endpoint if table.listen else None,
        port=_port(table, base),
        echo=table.echo,
        units=None if table.units is None else frozenset(table.units),
        bus=bus.name if bus else None,
        read_only=table.read_only,
        reply_within=table.reply_within,
        broadcast=table.broadcast,
    )
    mistakes = [*_unit_mistakes(config), *_broadcast_mistakes(table, bus)]
    mistakes += _serial_mistakes(config, table) if table.port else _network_mistakes(config, table)
    for key, text in mistakes:
        findings.add(f"{where}.{key}" if key else where, text)
    return config


def _port(table: ListenerTable, base: Path) -> PortConfig | None:
    if table.port is None:
        return None
    path = table.port if "://" in table.port else str(base / table.port)
    return PortConfig(path, table.baud, table.parity, table.data_bits, table.stop_bits, table.rs485)


def _unit_mistakes(config: ListenerConfig) -> Iterable[tuple[str, str]]:
    if config.units is None:
        return
    if not config.units:
        yield "units", 'is empty. Write it like 5 or "1-8, 12".'
    if BROADCAST in config.units and config.protocol != MODBUS_TCP:
        yield "units", f"in {config.protocol}, unit 0 is the broadcast, which is not answered. Start at 1."


def _broadcast_mistakes(table: ListenerTable, bus: BusDraft | None) -> Iterable[tuple[str, str]]:
    if not table.broadcast:
        return
    if not table.port or table.bus is None:
        yield "broadcast", "is for a listener with a serial port and a bus. Add bus, or remove this key."
    elif table.read_only:
        yield "broadcast", "a broadcast is a write, and the listener is read_only. Remove one of the two."
    elif bus and (bus.port().is_tcp or not bus.wire_protocol.broadcasts):
        yield "broadcast", f"bus {bus.name} has no broadcast. Remove this key."


def check_bus_units(listeners: Iterable[ListenerConfig], buses: Names[BusDraft], findings: Findings) -> None:
    """With `bus`, units must be addresses there. The devices come first, since they can add protocols."""
    for listener in listeners:
        bus = None if listener.bus is None else buses.found[listener.bus]
        if bus is None or listener.units is None:
            continue
        protocols = [bus.port().carrying(setting.protocol) for setting in bus.mixed or [bus.setting]]
        addresses = {unit for unit in range(MAX_UNIT + 1) if any(unit in p.addresses for p in protocols)}
        if outside := listener.units - addresses - {BROADCAST}:
            findings.add(
                f"listener.{listener.name}.units",
                f"bus {bus.name} has only {listed('address', addresses)}, "
                f"and not {listed('unit', outside)}. Shorten the range.",
            )


def _network_mistakes(config: ListenerConfig, table: ListenerTable) -> Iterable[tuple[str, str]]:
    # A converter that carries a serial master's frames over TCP can echo.
    may_echo = config.transport == "tcp" and config.protocol != MODBUS_TCP
    for key in _SERIAL_KEYS:
        if key in table.model_fields_set and not (key == "echo" and may_echo):
            yield key, "this is a setting of a serial port, and the listener is on the network. Remove it."
    if config.protocol == MODBUS_TCP and "reply_within" in table.model_fields_set:
        yield (
            "reply_within",
            "Modbus TCP has transaction ids, so server.request_timeout applies instead. "
            "Remove this key, or check the protocol.",
        )


def _serial_mistakes(config: ListenerConfig, table: ListenerTable) -> Iterable[tuple[str, str]]:
    port = config.port
    assert port
    if port.is_remote:
        yield (
            "port",
            "a listener's port must be on this machine. Set the converter to connect to the bridge, "
            'and write listen = "0.0.0.0:4001" and protocol = "rtu" instead.',
        )
    if config.units is None:
        yield "units", 'missing. Real slaves may share the line, so name the units to answer, like "1-8".'
    with suppress(ValueError):
        ip_address(config.name)
        yield "", "a serial listener's name must not be an IP address, since it names a client. Rename it."
    if config.protocol == MODBUS_TCP:
        yield "protocol", 'a serial port cannot carry Modbus TCP. Write "rtu" or "ascii".'
    elif config.protocol not in PROTOCOLS:
        yield "protocol", f"no installed driver has {config.protocol}. Install modbridge again."
    elif port.data_bits not in (needed := PROTOCOLS[config.protocol].data_bits):
        bits = " or ".join(map(str, needed))
        yield "data_bits", f"{config.protocol} needs {bits} data bits. Write {bits}, or check the protocol."
    least = _LEAST_CHARS * silent_char_time(port.baud, port.char_time)
    if config.reply_within < least:
        yield (
            "reply_within",
            f"at {port.baud} baud it leaves no time to reply. Give at least {least * 1000:.0f} ms.",
        )


def check_clashes(
    listeners: Iterable[ListenerConfig],
    taken: Mapping[str, Endpoint],
    buses: Iterable[BusDraft],
    findings: Findings,
) -> None:
    """No address and no port may be used twice. `taken` has the other tables' TCP addresses."""
    addresses = {(table, "tcp"): endpoint for table, endpoint in taken.items()}
    ports = {_real_path(bus.path): f"bus.{bus.name}" for bus in buses}
    for listener in listeners:
        where = f"listener.{listener.name}"
        if listener.port:
            path = _real_path(listener.port.path)
            if (other := ports.setdefault(path, where)) != where:
                findings.add(f"{where}.port", f"{other} already uses {path}. A listener needs its own port.")
        elif wanted := listener.listen:
            for (other, transport), endpoint in addresses.items():
                if transport == listener.transport and clash(endpoint, wanted):
                    text = f"{wanted} clashes with {other}.listen ({endpoint}). Use another port."
                    findings.add(f"{where}.listen", text)
            addresses[where, listener.transport] = wanted


def _real_path(path: str) -> str:
    try:
        return os.path.realpath(path)
    except OSError:
        return path


def with_failsafe_client(
    device: DeviceConfig, where: str, listeners: Names[ListenerConfig], findings: Findings
) -> DeviceConfig:
    """The device, with the listener that its failsafe names spelt as that listener's table has it."""
    failsafe = device.failsafe
    if failsafe is None or not isinstance(name := failsafe.client, str):
        return device
    where = f"{where}.failsafe.client"
    if listeners.complete and name.lower() not in map(str.lower, listeners.found):
        serial = [known for known, listener in listeners.found.items() if listener and listener.port]
        hint = findings.hint(name, serial, 'Write it like "192.168.1.10".')
        findings.add(where, f"{show(name)} is not one IP address, or the name of a serial listener.{hint}")
    elif listener := listeners.find(name, where):
        if listener.port:
            return replace(device, failsafe=replace(failsafe, client=listener.name))
        findings.add(where, f"listener {listener.name} is on the network. Give its client's IP address.")
    return device
