"""Recognising Dixell controllers and the XJ500, by the model code and firmware date that they give.

dixell        A name and a date in the identity registers.
dixell-xr     The same identity, coil 512, and no probe status in register 257 or 259.
dixell-xj500  The name XJ500 there. This is inferred.
"""

from translators import pdu
from translators.detection import Asker, Found
from translators.drivers.dixell import xj500
from translators.drivers.dixell.texts import LETTERS, NUMBER, RELEASED, model_name
from translators.drivers.dixell.transparent_mode import ACQUIRING, RECORDING, STATUS, TRANSPARENT
from translators.drivers.modbus import ADDRESSES
from translators.drivers.modbus.detect import gives_every_register, registers

_PROBE1, _STATUS1, _STATUS2, _ON_COIL, _XR77U_DEFROST = 256, 257, 259, 512, 536
# The newer models whose first probe is reported to be at register 256. A name has only one last letter.
_PROBE1_REPORTED = ("XR60C", "XR100D")
_NEWER_LAYOUT = (
    "This newer layout does not say which probes are fitted, or where the setpoint is, so only what is "
    "sure is mapped. Compare each probe with the display before you add it."
)
_LEFT_ON = "It was left in transparent mode, and logs nothing. modbridge run ends that."
_IDLE = "It is neither acquiring nor recording, so its records are stale. Start it at its panel."


def _is_date(word: int) -> bool:
    day, month = word >> 11, word >> 7 & 0xF
    return day > 0 and 1 <= month <= 12


def identify(asker: Asker) -> Found | None:
    if asker.address not in ADDRESSES or gives_every_register(asker):
        return None
    # Some models take only one register at a time.
    code = registers(asker, LETTERS)
    code += registers(asker, NUMBER) if code else ()
    name = model_name(*code) if len(code) == 2 else None
    date = registers(asker, RELEASED) if name else ()
    if not (name and date and _is_date(date[0])):
        return None
    has_probe = registers(asker, _PROBE1)
    may_be_xj500 = name == "XJ500" or (name.startswith("XJ") and not has_probe)
    if may_be_xj500 and (status := registers(asker, STATUS)):
        return Found(asker.address, f"Dixell {name}", "dixell-xj500", warnings=_warnings(status[0] >> 8))
    if _has_newer_layout(asker, _XR77U_DEFROST if name == "XR77U" else _ON_COIL):
        if name == "XR77U":
            # Its coils need the profile's option, which the profile's own warning names.
            return Found(asker.address, f"Dixell {name}", "dixell-xr", sure=("probe1",))
        sure = ("probe1", "on", "defrost") if name in _PROBE1_REPORTED else ("on", "defrost")
        return Found(asker.address, f"Dixell {name}", "dixell-xr", warnings=(_NEWER_LAYOUT,), sure=sure)
    max_read = 1 if has_probe and not registers(asker, _PROBE1, 2) else None
    return Found(asker.address, f"Dixell {name}", "dixell", max_read)


def _has_newer_layout(asker: Asker, coil: int) -> bool:
    """Whether it has coils, and no status words. One temperature can look like a status, so two are read."""
    reply = asker.ask(pdu.read_request(1, coil, 1), optional=True)
    if not reply or reply[0] != 1:
        return False
    return not all(_is_status(registers(asker, register)) for register in (_STATUS1, _STATUS2))


def _is_status(found: tuple[int, ...]) -> bool:
    """Whether a register holds what the manual allows as the status of a good probe."""
    return any(found) and not found[0] & 0xE0FC and found[0] >> 8 & 0xF <= 10


def _warnings(state: int) -> tuple[str, ...]:
    found = []
    if state & TRANSPARENT:
        found.append(_LEFT_ON)
    if not state & (ACQUIRING | RECORDING):
        found.append(_IDLE)
    return tuple(found)


def controller(asker: Asker, address: int) -> Found | None:
    """The controller at an address in an XJ500's setup. Its record is read without transparent mode."""
    record = registers(asker, xj500.SETUP.start + address, 4)
    if not any(record):
        return None
    return Found(address, f"Dixell {model_name(*record[2:]) or 'controller'}", "dixell", via=asker.address)
