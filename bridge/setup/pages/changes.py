"""Looking over the draft and applying it; earlier versions; and the whole site as one file."""

import difflib
from collections.abc import Mapping
from datetime import datetime
from itertools import islice
from pathlib import Path

from starlette.responses import Response

from bridge.check import warnings
from bridge.profiles.lists.keys import WORKBOOKS
from bridge.setup import apply, bundle
from bridge.setup.backups import file_name
from bridge.setup.draft import Change
from bridge.setup.errors import Refused
from bridge.setup.kinds import owner
from bridge.setup.mistakes import mistakes_of, with_lines
from bridge.setup.plan import plan_of
from bridge.setup.secret_rule import secrets_to_type_again
from bridge.setup.visit import Page, Upload, Visit, reply

# Of one file's difference.
MAX_LINES = 1000
_SIGNS = {"+": "added", "-": "removed", "@": "gap"}


def _difference(name: str, change: Change) -> list[tuple[str, str]]:
    """Each line with its kind."""
    if Path(name).suffix.lower() in WORKBOOKS:
        return [("added", f"A workbook of {len(change.new)} bytes")]
    old, new = (_decoded(data or b"").splitlines() for data in change)
    lines = list(islice(difflib.unified_diff(old, new, lineterm="", n=2), 3, MAX_LINES + 4))
    shown = [(_SIGNS.get(line[0], "same"), "…" if line[0] == "@" else line) for line in lines[:MAX_LINES]]
    return shown + [("gap", "The rest is not shown.")] * (len(lines) > MAX_LINES)


def _decoded(data: bytes) -> str:
    return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")


def _differences(changes: Mapping[str, Change]) -> dict[str, list[tuple[str, str]]]:
    return {name: _difference(name, change) for name, change in changes.items()}


def _secrets_in_the_way(visit: Visit) -> list[str]:
    found = secrets_to_type_again(visit.draft.check().document, visit.draft, visit.typed_secrets)
    return [f"{table.title}: {cause}" for table, _, cause in found]


def changes_page(visit: Visit) -> Response:
    draft, link = visit.draft, visit.setup.link
    with draft.lock:
        changes, checked = draft.changes(), draft.check()
        located = with_lines(mistakes_of(checked, draft), checked.names, draft)
        # With no draft, the saved files may still be ahead of the service: after a change by hand, say.
        status = link.status(max_age=0).report
        is_behind = status is None or bool(status["site"]["changed_on_disk"])
        plan = plan_of(draft, link) if checked.site and (changes or is_behind) else None
        seen = apply.state_of(draft)
    base = f"{draft.folder.base}/"
    return visit.page(
        "changes",
        differences=_differences(changes),
        mistakes=[(*each, owner(checked.document, each[0].place)) for each in located],
        notices=draft.notices.values(),
        plan=plan,
        secrets=_secrets_in_the_way(visit) if plan else [],
        may_run=link.may_run,
        warnings=[each.replace(base, "") for each in warnings(checked.site)] if checked.site else [],
        seen=seen,
        versions=apply.versions(draft),
    )


def apply_changes(visit: Visit) -> Response:
    seen, force = visit.get("seen"), bool(visit.get("force"))
    if force:
        question = "What a client writes will go to another device or point. Does its program match?"
        visit.confirm(question, "Apply anyway", seen)
    with visit.draft.lock:
        if visit.draft.check().site and (causes := _secrets_in_the_way(visit)):
            raise Refused("\n".join(causes))
        outcome = apply.apply(visit.draft, visit.setup.link, seen, force)
    return visit.go("/" if outcome.is_served else "/changes", *outcome)


def discard(visit: Visit) -> Response:
    with visit.draft.lock:
        visit.confirm(
            "Discard all changes that are not applied, also those of other people?",
            "Discard",
            visit.draft.changes(),
        )
        visit.draft.discard()
    visit.note("changes discarded")
    return visit.go("/changes", "The changes are discarded.")


def _load(visit: Visit, files: Mapping[str, bytes], what: str) -> None:
    """Make these files the whole draft."""
    if changes := visit.draft.changes():
        visit.confirm(f"Load {what} in place of the changes that are not applied?", "Load", (changes, files))
    with visit.draft.undone_on_failure():
        visit.draft.discard()
        visit.draft.put(files)
    visit.note("draft changed", f"{what} is loaded")


def _number(visit: Visit) -> int:
    text = visit.get("number")
    return int(text) if text.isascii() and text.isdigit() and len(text) < 10 else 0


def version(visit: Visit) -> Response:
    files = apply.read_version(visit.draft, _number(visit))
    changes = {name: Change(visit.draft.folder.read(name), data) for name, data in files.items()}
    differences = _differences({name: change for name, change in changes.items() if change.old != change.new})
    return visit.page("version", number=_number(visit), differences=differences)


def go_back(visit: Visit) -> Response:
    """One click is enough, unless something would stop or move. Then the plan is shown first."""
    draft, link, number = visit.draft, visit.setup.link, _number(visit)
    with draft.lock:
        _load(visit, apply.read_version(draft, number), f"version {number}")
        seen = apply.state_of(draft)
        plan = plan_of(draft, link) if draft.check().site else None
        if plan is None or plan.serious or plan.refusal or plan.silence or _secrets_in_the_way(visit):
            said = f"Version {number} is loaded, and not applied yet. Look it over first."
            return visit.go("/changes", said, is_good=False)
        outcome = apply.apply(draft, link, seen, force=False)
    return visit.go("/changes", f"Back at version {number}. {outcome.text}", outcome.is_served)


def download_bundle(visit: Visit) -> Response:
    draft = visit.draft
    with draft.lock:
        files, checked = apply.files_of(draft, saved=True), draft.check(saved=True)
    if checked.site is None:
        raise Refused("The applied site has mistakes, or there is none, so a bundle would not be whole.")
    data = bundle.pack(files, draft.folder.site_name)
    # What cannot be loaded is no use as a backup.
    bundle.unpack(data, draft.folder)
    name = f"{file_name(checked.site.name)}-{datetime.now():%Y-%m-%d}.zip"
    visit.note("download", name)
    return reply("Passwords and keys, in secrets/ and tls/, are not in it.", file=Upload(name, data))


def load_bundle(visit: Visit) -> Response:
    upload = visit.upload()
    with visit.draft.lock:
        _load(visit, bundle.unpack(upload.data, visit.draft.folder), upload.name)
    return visit.go("/changes", f"{upload.name} is loaded. Check its ports under Ports, and then apply it.")


PAGES = [
    Page("GET", "/changes", changes_page),
    Page("POST", "/apply", apply_changes),
    Page("POST", "/discard", discard),
    Page("GET", "/version", version),
    Page("POST", "/version", go_back),
    Page("POST", "/bundle/download", download_bundle),
    Page("POST", "/bundle", load_bundle),
]
