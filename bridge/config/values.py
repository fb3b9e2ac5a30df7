"""The kinds of value that only a site file has, as pydantic types."""

import re
from contextlib import suppress
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_address, ip_network
from typing import Annotated, Literal, NamedTuple

from pydantic import AfterValidator, BeforeValidator, PlainValidator

from bridge.config.site import ClientId, Endpoint, unmapped
from bridge.files.text import Parser, parse_duration, parse_ranges, parse_ranges_up_to, show

MAX_UNIT = 255
# Where a profile describes the frames, an address can be as long as a meter's serial number.
MAX_LONG_ADDRESS = 10**15 - 1
MAX_LISTED = 1000
_HOST_NAME = re.compile(r"(?![0-9.]+$)[a-z0-9_-]{1,63}(\.[a-z0-9_-]{1,63})*\.?")


class Addresses(NamedTuple):
    """The value of a device's `address` key."""

    numbers: tuple[int, ...]
    # Written as ranges or a list, so the devices are NAME.ADDRESS even if there is only one.
    numbered: bool
    # Written as letters, of which A is 1.
    lettered: bool = False


def parse_endpoint(value: object) -> Endpoint:
    found = isinstance(value, str) and re.fullmatch(r"(?:\[(.+)\]|([^:]*)):([0-9]{1,9})", value.strip())
    if not found:
        raise ValueError(f'{show(value)} is not "host:port". Write it like "0.0.0.0:502" or "[::]:502".')
    host, port = found[1] or found[2].lower() or "0.0.0.0", int(found[3])
    if not 1 <= port <= 0xFFFF:
        raise ValueError(f"there is no TCP port {port}. Use 1 to 65535.")
    with suppress(ValueError):
        return Endpoint(str(ip_address(host)), port)
    if found[1] or not _HOST_NAME.fullmatch(host):
        raise ValueError(f"{show(host)} is not an IP address or a host name. Check its spelling.")
    return Endpoint(host, port)


def _text(value: object) -> str:
    if not isinstance(value, str):
        raise ValueError(f"must be text in quotes, not {show(value)}.")
    if not value.strip():
        raise ValueError("is empty. Give it a value.")
    if not value.strip().isprintable():
        raise ValueError(f"{show(value)} has an invisible character. Type it again.")
    return value.strip()


def _word(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


def _client(value: object) -> ClientId:
    """An IP address. Any other text may be a listener's name, which is looked up later."""
    if not isinstance(value, str):
        raise ValueError(f'{show(value)} is not one IP address. Write it like "192.168.1.10".')
    try:
        return unmapped(ip_address(_text(value)))
    except ValueError:
        return _text(value)


def _network(value: object) -> IPv4Network | IPv6Network:
    try:
        whole = ip_network(_text(value), strict=False)
    except ValueError:
        raise ValueError(
            f'{show(value)} is not an IP address or a network. Write it like "10.0.0.5" or "10.0.0.0/24".'
        ) from None
    try:
        return ip_network(_text(value))
    except ValueError:
        # One machine or its whole network? An access list is no place to guess.
        raise ValueError(
            f'{show(value)} is ambiguous. Write "{whole}" for the network, or leave out the / for one client.'
        ) from None


def _numbers(value: object) -> tuple[int, ...]:
    spans = parse_ranges(value)
    for span in spans:
        if span[-1] > MAX_UNIT:
            raise ValueError(f"{span[-1]} does not fit in a byte. Use numbers up to {MAX_UNIT}.")
    return _spelled_out(spans)


def _spelled_out(spans: tuple[range, ...]) -> tuple[int, ...]:
    numbers: dict[int, None] = {}
    for span in spans:
        for number in span:
            if len(numbers) == MAX_LISTED:
                raise ValueError(f"lists more than {MAX_LISTED} numbers. Check its ranges.")
            if number in numbers:
                raise ValueError(f"{number} is listed twice. Give each number once.")
            numbers[number] = None
    return tuple(numbers)


def _addresses(value: object) -> Addresses:
    return _as_addresses(_numbers(value), value)


def _long_addresses(value: object) -> Addresses:
    written = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    if re.fullmatch(r" *[A-Za-z]( *[-,] *[A-Za-z])* *", written):
        numbers = re.sub(r"[A-Z]", lambda letter: str(ord(letter[0]) - ord("A") + 1), written.upper())
        return _as_addresses(_numbers(numbers), value)._replace(lettered=True)
    return _as_addresses(_spelled_out(parse_ranges_up_to(MAX_LONG_ADDRESS, value)), value)


def _as_addresses(numbers: tuple[int, ...], value: object) -> Addresses:
    if not numbers:
        raise ValueError('is empty. Write it like 5 or "1-8, 12".')
    return Addresses(numbers, numbered=not str(value).strip().isalnum())


def _unit(value: object) -> int | Literal["none"]:
    if _word(value) == "none":
        return "none"
    if type(value) is not int or not 0 <= value <= MAX_UNIT:
        raise ValueError(
            f'must be one number from 0 to {MAX_UNIT} without quotes, or "none", not {show(value)}.'
        )
    return value


def _poll(value: object) -> float | None:
    if _word(value) == "never":
        return None
    try:
        seconds = parse_duration(value)
    except ValueError as error:
        raise ValueError(f'{error} For no polling, write "never".') from None
    if 0 < seconds < 0.01:
        raise ValueError(f"{show(value)} is under 10 ms. Write 0 to poll as fast as the wire allows.")
    return seconds


@dataclass(frozen=True)
class Within(AfterValidator):
    """The check of a duration, with its limits for the manual."""

    shortest: str
    longest: str


def within(shortest: str, longest: str) -> Within:
    def check(seconds: float) -> float:
        if not parse_duration(shortest) <= seconds <= parse_duration(longest):
            raise ValueError(f"{seconds:g}s is out of range. Give a time from {shortest} to {longest}.")
        return seconds

    return Within(check, shortest, longest)


def spelled(**words: object) -> BeforeValidator:
    """Takes other words for a key's values."""
    return BeforeValidator(lambda value: words.get(str(_word(value)), value) if type(value) is str else value)


def _switch(**words: bool | None) -> PlainValidator:
    def parse(value: object) -> bool | None:
        if isinstance(value, bool):
            return value
        if isinstance(value, str) and value.strip().lower() in words:
            return words[value.strip().lower()]
        raise ValueError(f"must be {', '.join(map(show, words))}, true or false, not {show(value)}.")

    return PlainValidator(parse)


_ONE_OR_MORE = BeforeValidator(lambda value: [value] if isinstance(value, str) else value)

Text = Annotated[str, PlainValidator(_text)]
Texts = Annotated[list[Text], _ONE_OR_MORE]
Listen = Annotated[Endpoint, Parser(parse_endpoint, kind="address")]
ClientAddress = Annotated[ClientId, PlainValidator(_client)]
AccessList = Annotated[list[Annotated[IPv4Network | IPv6Network, PlainValidator(_network)]], _ONE_OR_MORE]
Units = Annotated[tuple[int, ...], Parser(_numbers, kind="ranges")]
AddressList = Annotated[Addresses, Parser(_addresses, kind="ranges")]
LongAddressList = Annotated[Addresses, Parser(_long_addresses, kind="ranges")]
UnitOrNone = Annotated[int | Literal["none"], PlainValidator(_unit)]
PollInterval = Annotated[float | None, Parser(_poll, kind="duration")]
Level = Annotated[bool | None, _switch(high=True, low=False)]
EchoSetting = Annotated[bool | None, _switch(auto=None, on=True, off=False, yes=True, no=False)]
