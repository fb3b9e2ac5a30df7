"""The first page: what to do next, or else the live values and what to tell the PLC."""

from datetime import datetime
from typing import Any

from starlette.responses import JSONResponse, Response

from bridge.setup import machine
from bridge.setup.pages.ports import port_choices
from bridge.setup.pages.tables import address_rows
from bridge.setup.starter import begin, real_buses
from bridge.setup.visit import Page, Visit

_TONES = {"ok": "good", "warning": "warn", "error": "bad"}
_FAILURES = {"unread": "not read yet", "no_answer": "no answer", "stale": "too old"}


def home(visit: Visit) -> Response:
    begin(visit.draft, visit.setup.bench is not None)
    document, site = visit.draft.check().document, visit.draft.check(saved=True).site
    if document and not real_buses(document):
        return visit.page("first", **port_choices(visit))
    now = datetime.now().astimezone()
    return visit.page(
        "home",
        site=site,
        addresses=machine.addresses(),
        now=now,
        rows=address_rows(site, site.blocks) if site else None,
    )


def live_values(visit: Visit) -> Response:
    """By device and point: what to show, and its tone. The point "" is the device's own state.

    `is_behind`: the service is not known to run the saved files, from which the pages take their addresses.
    """
    status, silence = visit.setup.link.status()
    if status is None:
        text = "The service does not answer" if silence else "The service is not running"
        return JSONResponse({"verdict": [text, "bad"], "values": None, "is_behind": True})
    values: dict[str, dict[str, list[str]]] = {}
    for device in status["devices"]:
        tone = "idle" if device["state"] != "online" and device["level"] == "ok" else _TONES[device["level"]]
        values[device["name"]] = {"": [device["state"].replace("unknown", "not asked yet"), f"lamp {tone}"]}
    for value in status["values"]:
        values[value["device"]][value["point"]] = _reading(value)
    verdict = status["verdict"]
    shown, is_behind = [verdict["text"], _TONES[verdict["level"]]], bool(status["site"]["changed_on_disk"])
    return JSONResponse({"verdict": shown, "values": values, "is_behind": is_behind})


def _reading(value: dict[str, Any]) -> list[str]:
    if value["quality"] != "good":
        return [
            _FAILURES.get(value["quality"]) or value["error"] or "failed",
            "bad" if value["failed"] else "faint",
        ]
    return [value["text"] or f"{value['shown']} {'(raw)' if value['raw'] else value['unit']}".strip(), ""]


PAGES = [Page("GET", "/", home), Page("GET", "/live/values", live_values, is_polled=True)]
