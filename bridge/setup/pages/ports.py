"""The adapters and the buses, and starting a search for devices on one."""

from functools import partial
from typing import Any

from starlette.responses import JSONResponse, Response

from bridge.config.buses import port_identity
from bridge.config.site import BusConfig
from bridge.files.text import parse_ranges_up_to
from bridge.scan.plan import reachable
from bridge.setup import finding
from bridge.setup.adoption import bus_on
from bridge.setup.errors import Refused
from bridge.setup.machine import is_serial_port
from bridge.setup.starter import real_buses
from bridge.setup.tasks import Task
from bridge.setup.visit import Page, Visit
from translators.registry import PROTOCOLS

_LINE_KEYS = ("protocol", "baud", "parity")


def port_choices(visit: Visit) -> dict[str, Any]:
    """What the list of adapters shows: each with the bus that uses it, if any."""
    document = visit.draft.check().document
    return {"adapters": [(each, bus_on(each.path, document)) for each in visit.setup.adapters()]}


def ports(visit: Visit) -> Response:
    status = visit.setup.link.status().report
    running = {bus["name"]: bus for bus in status["buses"]} if status else {}
    return visit.page(
        "ports", buses=real_buses(visit.draft.check().document), running=running, **port_choices(visit)
    )


def live_adapters(visit: Visit) -> Response:
    return JSONResponse({"html": visit.part("adapters", **port_choices(visit))})


def scan_page(visit: Visit) -> Response:
    protocols = {name: name for name, protocol in PROTOCOLS.items() if protocol.scan}
    return visit.page("scan", port=visit.get("port"), protocols=protocols)


def _addresses(visit: Visit) -> list[int]:
    try:
        ranges = parse_ranges_up_to(255, visit.get("addresses")) if visit.get("addresses") else ()
    except ValueError as error:
        raise Refused.at("addresses", str(error)) from None
    return sorted({address for each in ranges for address in each})


def _to_open(visit: Visit, port: str) -> str:
    if bench := visit.setup.bench:
        if port not in bench.lines:
            raise Refused.at("port", "With --simulate, only the simulated adapters can be scanned.")
        return bench.lines[port]
    if "://" not in port and not is_serial_port(port):
        raise Refused.at("port", "This is not a serial port that is there now. Choose one under Ports.")
    return port


def scan(visit: Visit) -> Response:
    port, setup = visit.get("port"), visit.setup
    for bus in [] if setup.bench else (setup.link.status().report or {}).get("buses", []):
        if port_identity(bus["port"]) == port_identity(port):
            raise Refused.at(
                "port",
                f"The running bus {bus['name']} has this port. Look for a new device there, under Ports.",
            )
    keys: dict[str, object] = {key: visit.get(key) for key in _LINE_KEYS if visit.get(key)}
    if (baud := visit.get("baud")).isascii() and baud.isdigit() and len(baud) < 10:
        keys["baud"] = int(baud)
    keys |= {"port": _to_open(visit, port)} | ({"rs485": True} if visit.get("rs485") else {})
    sweeps = finding.sweeps_for(keys, _addresses(visit), bool(visit.get("thorough")))
    task = Task("Scanning for devices", result=(discovery := finding.Discovery(port)))
    task.say(f"On {port}")
    setup.tasks.start(task, partial(finding.scan, task, discovery, sweeps))
    visit.note("scan started", port)
    return visit.go(f"/task?id={task.id}")


def look(visit: Visit) -> Response:
    site, setup = visit.draft.check(saved=True).site, visit.setup
    if not (site and (bus := site.buses.get(visit.get("bus")))):
        raise Refused("This bus is not running yet. Apply your changes first, or scan its port.")
    on_line = [each for each in site.devices.values() if each.bus == bus.name]
    if bus.gateways or not PROTOCOLS[bus.protocol].scan:
        raise Refused("This line has a gateway, or a protocol with no harmless read. Add the device by hand.")
    known = {device.target.link.address for device in on_line}
    addresses = [each for each in _addresses(visit) if each in reachable(bus.protocol) and each not in known]
    if not addresses:
        raise Refused.at("addresses", "Give addresses that this bus can have, and that no device has yet.")
    table = next(
        each for each in real_buses(visit.draft.check(saved=True).document) if each.at[0] == bus.name
    )
    task = Task(
        f"Looking for new devices on {bus.name}", result=(discovery := finding.Discovery(table.get("port")))
    )
    if setup.bench:
        sweeps = finding.sweeps_for(_keys_of(bus, _to_open(visit, discovery.port)), addresses, False)
        setup.tasks.start(task, partial(finding.scan, task, discovery, sweeps))
    else:
        setup.tasks.start(task, partial(finding.look, task, discovery, setup.link, bus, addresses))
    visit.note("scan started", f"bus {bus.name}, addresses {visit.get('addresses')}")
    return visit.go(f"/task?id={task.id}")


def _keys_of(bus: BusConfig, port: str) -> dict[str, object]:
    return {"port": port, "protocol": bus.protocol, "baud": bus.port.baud, "parity": bus.port.parity}


PAGES = [
    Page("GET", "/ports", ports),
    Page("GET", "/live/adapters", live_adapters, is_polled=True),
    Page("GET", "/scan", scan_page),
    Page("POST", "/scan", scan),
    Page("POST", "/look", look),
]
