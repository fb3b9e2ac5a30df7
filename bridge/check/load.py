"""How much of each wire the polls will take, worked out from the plan that the service itself uses.

One transaction takes its gap, its bytes at the baud rate, the profile's `reply_delay`, and the bridge's own
turnaround. One that a gateway passes on adds the time on the line behind it. The regular reads of a gateway's
status are left out.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from bridge.config.site import BusConfig, DeviceConfig, PortConfig, Site
from bridge.devices.polling.plan import plan_polls
from translators.codecs.frames import ReplyKind
from translators.codecs.hooks import Hooks
from translators.exchange import Exchange
from translators.pdu import ModbusError, Write
from translators.points.point import Point
from translators.registry import TRANSLATORS
from translators.steps import polls

# From a reply's last byte to the bridge having dealt with it. It is what the simulator shows.
_TURNAROUND = 0.001
# Setting a local port is an estimate. With RFC 2217, pyserial waits this long for each key that changes.
_LOCAL_SWITCH, _REMOTE_SWITCH = 0.005, 0.15


@dataclass(frozen=True)
class Cost:
    """One poll: some points of one device, at one interval. Times are in seconds."""

    device: DeviceConfig
    interval: float
    # Of each transaction.
    times: tuple[float, ...]
    # Why some of its points can never be read.
    refusals: tuple[str, ...] = ()
    # On a mixed line: the time to switch the port, for the poll that begins a group.
    switching: float = 0.0

    @property
    def time(self) -> float:
        return sum(self.times) + self.switching


@dataclass(frozen=True)
class Load:
    """One bus, and the polls that share its wire."""

    bus: BusConfig
    devices: tuple[DeviceConfig, ...]
    polls: tuple[Cost, ...]

    @property
    def transactions(self) -> int:
        return sum(len(poll.times) for poll in self.polls)

    @property
    def sweep(self) -> float:
        """The time to make every poll once."""
        return sum(poll.time for poll in self.polls)

    @property
    def switching(self) -> float:
        """The part of a sweep that goes into switching the port of a mixed line."""
        return sum(poll.switching for poll in self.polls)

    @property
    def demand(self) -> float:
        """The share of the wire that the timed polls ask for."""
        return sum(poll.time / poll.interval for poll in self.polls if poll.interval)

    @property
    def period(self) -> float:
        """On a full wire the polls take turns, and none comes round sooner than this. Otherwise 0."""
        waiting, spare = self.sweep, 1.0
        for poll in sorted((poll for poll in self.polls if poll.times), key=lambda poll: -poll.interval):
            if poll.interval * spare <= waiting:
                return waiting / spare
            # This one is rare enough to keep its interval, and the others share what it leaves.
            waiting -= poll.time
            spare -= poll.time / poll.interval
        return 0.0

    @property
    def share(self) -> float:
        """Like `demand`, but `poll = 0` takes whatever is left."""
        return max(self.demand, 1.0 if self.period else 0.0)


def predict(site: Site) -> list[Load]:
    plan, loads = plan_polls(site), []
    for bus in site.buses.values():
        devices = tuple(device for device in site.devices.values() if device.bus == bus.name)
        costs = (
            cost(site, device, points, interval)
            for device in devices
            for interval, points in plan.get(device.name, {}).items()
        )
        loads.append(Load(bus, devices, _with_switches(bus, list(costs))))
    return loads


def _with_switches(bus: BusConfig, costs: list[Cost]) -> tuple[Cost, ...]:
    """Polls are grouped, so the port goes to each setting once in a round: as often as its fastest poll."""
    fastest: dict[PortConfig, Cost] = {}
    for poll in sorted(costs, key=lambda poll: poll.interval):
        fastest.setdefault(bus.port_of(poll.device.target.link), poll)
    if len(fastest) < 2:
        return tuple(costs)
    ports = list(fastest)
    for before, port in zip([ports[-1], *ports], ports, strict=False):
        poll = fastest[port]
        costs[costs.index(poll)] = replace(poll, switching=_switch_time(before, port) + bus.link.gap)
    return tuple(costs)


def _switch_time(before: PortConfig, after: PortConfig) -> float:
    if not after.is_remote:
        return _LOCAL_SWITCH
    keys = ("baud", "parity", "data_bits", "stop_bits")
    return _REMOTE_SWITCH * sum(getattr(before, key) != getattr(after, key) for key in keys)


def cost(site: Site, device: DeviceConfig, points: Iterable[Point], interval: float = 0.0) -> Cost:
    times, refusals = [], []
    for batch in polls.Poll(device.target, tuple(points)).usual_batches:
        try:
            first = next(polls.fetch(device.target, batch))
            exchanges = [first, *(first._replace(request=request) for request in batch.further_requests)]
            times += [exchange_time(site, device, exchange) for exchange in exchanges]
        except ModbusError as error:
            refusals.append(str(error))
    return Cost(device, interval, tuple(times), tuple(refusals))


def write_time(site: Site, device: DeviceConfig, point: Point) -> float:
    """The wire's time for a write of one point by itself, with the reads that belong to it."""
    target = device.target
    change = Write(point.table, point.register, (0,) * point.span.size)
    try:
        exchange = next(TRANSLATORS[target.profile.translator].write(target, change, True))
    except ModbusError:
        return 0.0
    # The other bits of a field's register are read first, unless the device takes a mask.
    reads = int(bool(point.width) and not point.masked)
    translator = TRANSLATORS[target.profile.translator]
    is_verified = translator.reads_back_stored or target.profile.verify_writes
    reads += is_verified and point.write == "stored" and not translator.reports_stored
    one_read = cost(site, device, [replace(point, decimals=None, faults=())]).time
    return reads * one_read + exchange_time(site, device, exchange)


def exchange_time(site: Site, device: DeviceConfig, exchange: Exchange) -> float:
    bus, link = site.buses[device.bus], exchange.link
    codec = link.codec_on(bus.wire_protocol.codec)
    if Hooks(codec).reply_kind(exchange.request) is ReplyKind.UNASKED:
        # Such a read does not use the wire.
        return _TURNAROUND
    if frames := device.target.profile.frames:
        port, delay = bus.port_of(link), link.gap + device.target.profile.reply_delay + _TURNAROUND
        if seconds := frames.dialogue_time(link.address, exchange.request, port.baud, port.char_bits, delay):
            return seconds
    chars = len(codec.encode(link.address, exchange.request)) + codec.reply_chars(exchange.request)
    # A record comes from the gateway itself, and anything else from the device by way of it.
    delay = gateway_delay(site, device)
    if link.via is not None and device.target.gateway_kind:
        delay += chars * device.target.gateway_kind.far_char_time
    if link.address == device.target.link.address:
        delay += device.target.profile.reply_delay
    return link.gap + chars * bus.port_of(link).char_time + delay + _TURNAROUND


def gateway_delay(site: Site, device: DeviceConfig) -> float:
    """The reply delay of the gateway that a device is behind, or 0."""
    if device.target.gateway is None:
        return 0.0
    return next(
        other.target.profile.reply_delay
        for other in site.devices.values()
        if other.bus == device.bus and other.target.link == device.target.gateway
    )


def duration(seconds: float) -> str:
    return f"{seconds * 1000:.3g} ms" if seconds < 0.9995 else f"{round(seconds, 2):g} s"
