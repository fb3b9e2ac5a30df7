"""Set-up's way to the service: the control socket, and a service of its own where there is none."""

import json
import math
import subprocess
import sys
import threading
import time
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from bridge.common.file_thread import FileThread
from bridge.common.log import log
from bridge.control import ControlError, NotRunning, ask
from bridge.control.client import SETUP_CLIENT, Tell
from bridge.setup.errors import Refused

# In seconds: for its own service to answer after a start, and to end. systemd gives a stop as long.
START_LIMIT = 60.0
STOP_LIMIT = 75.0
# Pages that are open at the same time share one status for this long.
STATUS_AGE = 0.5
# Events that wait for a service to tell them to.
MAX_UNTOLD = 100
# A service that hangs holds a request up for this long, for the sake of its event.
NOTE_LIMIT = 2.0
# The service takes only a few commands at a time from one user.
AT_ONCE = 4
_NO_VERDICT = (
    "The new files are saved, but it is not known whether the service has taken them up. "
    "It will at its next start, unless you go back to the last version."
)
# Asks Linux for SIGTERM when set-up ends, however it ends, and then becomes the service.
_LAUNCHER = (
    "import ctypes, os, sys; ctypes.CDLL(None).prctl(1, 15); "
    "os.execv(sys.executable, [sys.executable, '-P', '-m', 'bridge', *sys.argv[1:]])"
)


class Outcome(NamedTuple):
    """What became of files that are saved: what to tell the user, and whether the service runs them."""

    text: str
    is_served: bool


class Status(NamedTuple):
    """The service's report, if it gave one. `silence` says why, if a service is there all the same."""

    report: dict[str, Any] | None
    silence: str = ""


class Link:
    """The service of one site file. Any thread may use it."""

    def __init__(self, site: Path, may_run: bool, simulate: bool) -> None:
        self._site, self.may_run, self._simulate = site, may_run, simulate
        self._own: subprocess.Popen[str] | None = None
        # Linux sends that signal when the thread ends that made the process, so this one must last.
        self._parent = FileThread("service")
        self._untold: deque[tuple[str, str]] = deque(maxlen=MAX_UNTOLD)
        self._turns = threading.Semaphore(AT_ONCE)
        self._telling, self._looking = threading.Lock(), threading.Lock()
        self._status = Status(None)
        self._status_at = -math.inf

    def ask(self, tell: Tell = lambda progress: None, /, **request: object) -> dict[str, Any]:
        """Raises NotRunning or ControlError."""
        with self._turns:
            return ask(self._site, {**request, "as": SETUP_CLIENT}, tell)

    def status(self, max_age: float = STATUS_AGE) -> Status:
        """Pages share a failure too, or they would queue up for a service that hangs."""
        with self._looking:
            if time.monotonic() - self._status_at > max_age:
                try:
                    self._status = Status(self.ask(command="status"))
                except NotRunning:
                    self._status = Status(None)
                except ControlError as error:
                    self._status = Status(None, str(error))
                self._status_at = time.monotonic()
            return self._status

    def is_running(self) -> bool:
        try:
            self.ask(command="events", limit=1)
        except NotRunning:
            return False
        except ControlError:
            pass
        return True

    def note(self, event: str, detail: str = "") -> None:
        """Make an event of what set-up has done. With no service, it waits for the next one."""
        self._untold.append((event, detail))
        teller = threading.Thread(target=self._tell, args=(event, detail), daemon=True)
        teller.start()
        teller.join(NOTE_LIMIT)

    def _tell(self, event: str, detail: str) -> None:
        has_turn = self._telling.acquire(timeout=NOTE_LIMIT)
        try:
            with suppress(NotRunning, ControlError):
                while has_turn and self._untold:
                    self.ask(command="note", event=self._untold[0][0], detail=self._untold[0][1])
                    self._untold.popleft()
            if self._untold:
                log.info(event, client=SETUP_CLIENT, detail=detail)
        finally:
            if has_turn:
                self._telling.release()

    def take_up(self, force: bool) -> Outcome:
        """Have the files that are on the disk served. Raises Refused if the old site goes on running."""
        try:
            self.ask(command="reload", force=force)
        except NotRunning:
            if not self.may_run:
                advice = "Start it with: sudo systemctl start modbridge"
                return Outcome(f"Saved. The service is not running. {advice}", is_served=False)
            self.start()
        except ControlError as error:
            if not error.details:
                # It has not refused, so it may yet load these files.
                return Outcome(f"{_NO_VERDICT} The cause: {error}", is_served=False)
            raise Refused("\n".join(["The service refused the change.", *error.details])) from None
        finally:
            self._status_at = -math.inf
        return Outcome("Applied. The service runs the new site.", is_served=True)

    def start(self) -> None:
        """Run a service for as long as set-up runs. Raises Refused."""
        self.stop()
        line = [
            sys.executable,
            "-P",
            "-c",
            _LAUNCHER,
            "run",
            str(self._site),
            *["--simulate"] * self._simulate,
        ]
        own = self._own = self._parent.submit(
            lambda: subprocess.Popen(line, stdin=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
        ).result()
        last: deque[str] = deque(maxlen=5)
        relay = threading.Thread(target=_relay, args=(own, last), daemon=True)
        relay.start()
        deadline = time.monotonic() + START_LIMIT
        while own.poll() is None and time.monotonic() < deadline:
            if self.is_running():
                return
            time.sleep(0.05)
        self.stop()
        relay.join(1)
        raise Refused("\n".join(["The service did not start.", *last]))

    def stop(self) -> None:
        if own := self._own:
            own.terminate()
            try:
                own.wait(STOP_LIMIT)
            except subprocess.TimeoutExpired:
                own.kill()
            self._own = None


def _relay(process: "subprocess.Popen[str]", last: deque[str]) -> None:
    """Pass the service's log on, and keep the lines that are not of the log: they say why it ended."""
    for line in process.stderr or ():
        try:
            json.loads(line)
        except ValueError:
            last.append(line.strip())
        with suppress(OSError):
            sys.stderr.write(line)
