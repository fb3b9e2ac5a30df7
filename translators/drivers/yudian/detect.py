"""Telling a Yudian's model, firmware and kind of Modbus from its answers.

yudian-ai         On AIBUS, any answer; code 15H gives the model. On Modbus, a known model word, its own
                  address in code 16H, and a valid dPt.
yudian-ai-v7      A run word in code 15H, or neither code 1BH nor 4AH. This is inferred.
yudian-ai-compat  The three codes of yudian-ai, each as the fourth word of a reply.
"""

from translators import pdu
from translators.detection import Asker, Found
from translators.drivers.modbus.detect import NOWHERE, registers
from translators.drivers.yudian import aibus, models
from translators.drivers.yudian.models import MODEL
from translators.drivers.yudian.translator import DPT, HEAD, INVALID

# Parameter codes: the instrument's address, and its run state.
ADDR, SRUN = 0x16, 0x1B
# An instrument with several channels answers on the addresses that follow its own.
CHANNELS = 8
_DPT_VALUES = (*range(4), *range(128, 132))
_LOWEST_INVALID = 0x7F00
_MULTI_CHANNEL = (
    "No built-in profile fits it. Its measured values are reported to start at register 1536, "
    "with decimals that depend on each input's type."
)


def _models(asker: Asker) -> dict[int, str]:
    return dict(asker.profile("yudian-ai").points["model"].enum)


def _name(asker: Asker, word: int) -> str:
    model = _models(asker).get(word)
    return f"Yudian {model}" if model else f"Yudian AI series, model word {word}"


def on_aibus(asker: Asker) -> Found:
    def parameter(code: int) -> int:
        reply = asker.ask(aibus.request(aibus.READ, code))
        value: int = aibus.REPLY.unpack(reply)[3] if reply else INVALID
        return INVALID if _LOWEST_INVALID <= value <= INVALID else value

    word = parameter(MODEL)
    if models.is_v7_program_model(word):
        return Found(asker.address, "Yudian AI series, V7 program model", "yudian-ai-v7")
    # Other V7s lack what came later: PV as a code, and Srun.
    if parameter(HEAD.start) == INVALID and parameter(SRUN) == INVALID:
        return Found(asker.address, f"{_name(asker, word)}, V7", "yudian-ai-v7")
    return Found(asker.address, _name(asker, word), "yudian-ai")


def on_modbus(asker: Asker) -> Found | None:
    """A read of four registers from the model word shows which kind of Modbus the instrument speaks.

    Its own Modbus gives four codes in a row: the model word, Addr and two more. The compatible Modbus gives
    PV, SV, the status, and then the one code that was asked for.
    """
    address = asker.address
    if address not in aibus.ADDRESSES or not (first := registers(asker, MODEL, 4)):
        return None

    def plausible(addr: int, dpt: tuple[int, ...]) -> bool:
        return address - addr in range(CHANNELS) and bool(dpt) and dpt[0] in _DPT_VALUES

    if first[0] in _models(asker) and plausible(first[1], registers(asker, DPT)):
        # It gives 20 registers at most, and some firmware ignores a code that it does not have.
        too_much = asker.ask(pdu.read_request(3, NOWHERE, 21), optional=True)
        if not too_much or too_much[0] != 3:
            return Found(address, f"{_name(asker, first[0])}, on its own Modbus", "yudian-ai")
    second = registers(asker, ADDR, 4) if first[3] >= 256 else ()
    # Registers that really follow each other would have moved up by one.
    if second and second[:3] != first[1:] and plausible(second[3], registers(asker, DPT, 4)[3:]):
        return Found(address, f"{_name(asker, first[3])}, on its compatible Modbus", "yudian-ai-compat")
    word = registers(asker, models.MULTI_CHANNEL_MODEL)
    if word and word[0] in models.MULTI_CHANNEL_WORDS:
        return Found(address, f"Yudian AI-{word[0]}, with several channels", warnings=(_MULTI_CHANNEL,))
    return None
