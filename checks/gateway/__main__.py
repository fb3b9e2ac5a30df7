"""Runs the steps of the gateway test, and prints its report. scripts/check-gateway prepares what it needs."""

import argparse
import signal
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple

from checks.gateway import steps
from checks.gateway.plant import is_running
from checks.gateway.rig import Rig

# How many breaches of a promise are shown from each end of a step. One cause often makes hundreds.
SHOWN = 4


class Step(NamedTuple):
    """`begins` and `leaves` name states of the gateway. A step saves a new one as a disk, if others need it.

    The gateway runs on into the next step if the states match. Otherwise it starts from the saved disk.
    """

    action: Callable[[Rig], None]
    begins: str
    # None for the step that breaks the promises on purpose, and so is not judged afterwards.
    leaves: str | None


STEPS = {
    "install": Step(steps.install, "base", "installed"),
    "set-up": Step(steps.set_up, "installed", "set-up"),
    "run": Step(steps.run, "set-up", "set-up"),
    "unplug": Step(steps.unplug, "set-up", "set-up"),
    "swap": Step(steps.swap, "set-up", "set-up"),
    "hang": Step(steps.hang, "set-up", "set-up"),
    "cut-recipe": Step(steps.cut_recipe, "set-up", "set-up"),
    "cut-apply": Step(steps.cut_apply, "set-up", "set-up"),
    "fill-disk": Step(steps.fill_disk, "set-up", "set-up"),
    "control": Step(steps.control, "set-up", None),
    "install-old": Step(steps.install_old, "base", "old"),
    "upgrade": Step(steps.upgrade, "old", "upgraded"),
}


def take(step, rig):
    """Returns what went wrong."""
    faults, begun = [], time.monotonic()
    try:
        if step.begins == "set-up":
            rig.start_clients()
        step.action(rig)
        if step.leaves is None:
            return []
        if rig.is_scanning:
            rig.let_levels_change()
            # A bridge that did nothing at all would start nothing either.
            rig.stop_and_run(rig.worked)
            assert not any(map(is_running, rig.parked)), "A drive runs that was stopped at its panel."
    except Exception:
        faults.append(traceback.format_exc())
    breaches = rig.new_breaches()
    for promise in range(1, 5):
        found = [f"{each.at - begun:.1f} s: {each.text}" for each in breaches if each.promise == promise]
        if found:
            shown = found if len(found) <= 2 * SHOWN else [*found[:SHOWN], "...", *found[-SHOWN:]]
            faults.append("\n  ".join([f"Promise {promise} was broken {len(found)} times:", *shown]))
    return faults


def keep_journal(rig, path):
    with suppress(OSError, AssertionError):
        path.write_text(rig.machine.run("journalctl --no-pager --output short-precise --lines 5000", 120))
        print(f"The gateway's journal is in {path}.")


def make_stick(folder, image):
    line = ["mke2fs", "-q", "-t", "ext4", "-L", "stick", "-d", folder, image, "256M"]
    subprocess.run(line, check=True, stdout=subprocess.DEVNULL)


def run(names, cache, work):
    """Returns the names of the steps that failed."""
    failed, figures, rigs, state = [], {}, [], None
    with ExitStack() as stack:
        for name in names:
            step, begun = STEPS[name], time.monotonic()
            print(f"{name}: {step.action.__doc__}", flush=True)
            if step.leaves not in (None, step.begins):
                # Even if this step fails or cannot run, no later one may begin from an earlier run's disk.
                (cache / f"{step.leaves}.qcow2").unlink(missing_ok=True)
            if step.begins != state:
                stack.close()
                state = None
                if not (cache / f"{step.begins}.qcow2").exists():
                    print("  NOT RUN: an earlier step must save its disk first.")
                    failed.append(name)
                    continue
                rigs.append(stack.enter_context(Rig(cache, work, step.begins, figures)))
            faults = take(step, rigs[-1])
            print(
                *faults,
                f"  {'FAILED' if faults else 'passed'} in {time.monotonic() - begun:.0f} s",
                sep="\n",
                flush=True,
            )
            state = None if faults else step.leaves
            if faults:
                failed.append(name)
                keep_journal(rigs[-1], cache / f"{name}.log")
    figures["Scans of the PLC"] = sum(len(rig.plc.scans) for rig in rigs)
    figures["Writes that devices took"] = sum(len(each.taken) for rig in rigs for each in rig.plant.devices)
    print("\nFigures, all EMULATED. The times say little about a real gateway.")
    for label, figure in figures.items():
        print(f"  {label:<56}{figure:>9}")
    return failed


def main():
    parser = argparse.ArgumentParser(prog="scripts/check-gateway")
    parser.add_argument("cache", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("stick", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("steps", nargs="*", metavar="STEP", help=f"any of {', '.join(STEPS)}; all by default")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.steps if name not in STEPS]:
        parser.error(f"there is no step {unknown[0]}. Choose from {', '.join(STEPS)}.")
    names = arguments.steps or list(STEPS)
    if not arguments.steps and (arguments.cache / "old.qcow2").exists():
        # That disk has nothing of this checkout on it.
        names.remove("install-old")
    # So that QEMU is ended too.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with tempfile.TemporaryDirectory() as work:
        make_stick(arguments.stick, Path(work) / "stick.img")
        failed = run(names, arguments.cache, Path(work))
    print(f"\nFailed: {', '.join(failed)}." if failed else f"\nPassed: {', '.join(names)}.")
    sys.exit(bool(failed))


main()
