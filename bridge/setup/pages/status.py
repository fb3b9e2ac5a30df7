"""The status page, under /status/. Its files are the service's own, and its answers come from the service."""

import time
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from starlette.responses import JSONResponse, PlainTextResponse, Response, StreamingResponse

from bridge.control import ControlError, NotRunning
from bridge.control.capture_client import RemoteCapture
from bridge.exports.text import sheet
from bridge.monitor.capture import MEDIA_TYPE
from bridge.setup.backups import file_name
from bridge.setup.pages.entry import MEDIA_TYPES, STATUS_FILES
from bridge.setup.visit import Page, Visit

_FILES = {
    each.name: each.read_bytes()
    for each in STATUS_FILES.iterdir()
    if each.name.rpartition(".")[2] in MEDIA_TYPES
}
_WAY_BACK = b'<body>\n  <div class="inner"><p class="note"><a href="/">&larr; Set-up</a></p></div>'


def index(visit: Visit) -> Response:
    return Response(_FILES["index.html"].replace(b"<body>", _WAY_BACK), media_type="text/html")


def answer(visit: Visit) -> Response:
    name, link, query = visit.request.path_params["name"], visit.setup.link, visit.request.query_params
    if name in _FILES:
        return Response(_FILES[name], media_type=MEDIA_TYPES[name.rpartition(".")[2]])
    try:
        if name == "api/status":
            # The service can give this without loading its web side.
            status = link.status().report
            return (
                JSONResponse(status) if status else PlainTextResponse("The service does not answer.\n", 503)
            )
        # These two can be long, and the control socket has a way of its own for each.
        if name == "api/capture":
            return _capture(visit)
        if name == "api/trend" and query.get("format") != "json":
            return _trend_sheet(visit)
        view = link.ask(command="view", path=f"/{name}", query=visit.request.url.query)
    except (ControlError, NotRunning) as error:
        return PlainTextResponse(f"{error}\n", 400 if getattr(error, "status", 1) == 2 else 503)
    # Never a page or a script: while the service is stopped, any local user could answer in its place.
    media_type = "application/json" if "json" in view["type"] else "text/plain"
    return Response(view["body"], view["status"], media_type=media_type)


def _attachment(name: str) -> dict[str, str]:
    return {"content-disposition": f'attachment; filename="{name.encode("ascii", "replace").decode()}"'}


def _capture(visit: Visit) -> Response:
    with closing(RemoteCapture(visit.draft.folder.site, visit.form.get("bus"), 0)) as capture:
        body = b"".join(capture.chunks())
    return Response(
        body, media_type=MEDIA_TYPE, headers=_attachment(time.strftime("modbridge-%Y%m%d-%H%M%S.pcapng"))
    )


def _trend_sheet(visit: Visit) -> Response:
    query = visit.request.query_params
    points = query.getlist("point") + [
        name for each in query.getlist("points") for name in each.split(",") if name
    ]
    request = {**query, "points": points, "command": "trend"}
    first = visit.setup.link.ask(**request)

    def pages(page: dict[str, Any]) -> Iterator[str]:
        """A failure on a later page breaks the download off, so that it cannot pass for a whole one."""
        yield sheet([["time", *page["columns"]]]) + page["lines"]
        while page["rest"]:
            page = visit.setup.link.ask(**request | {"rest": page["rest"]})
            if page["warning"] and not first["warning"]:
                raise ControlError(page["warning"])
            yield page["lines"]

    return StreamingResponse(
        pages(first), media_type="text/csv", headers=_attachment(f"{file_name(visit.get('device'))}.csv")
    )


PAGES = [
    Page("GET", "/status/", index),
    Page("GET", "/status/{name:path}", answer, is_polled=True),
]
