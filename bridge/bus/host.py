"""What a bus needs from the machine that it runs on: a clock, a port, and a way to wait.

A bus's work is a generator. It never blocks on a port or a timer: it yields what it waits for, and its host
resumes it. `ThreadHost` does that in a thread of its own. The plant test has a host that does it on a virtual
clock, so the very same work runs there with no thread and no sleeping.
"""

import asyncio
import os
import select
import threading
import time
from collections import deque
from collections.abc import Callable, Generator
from contextlib import suppress
from functools import partial

from bridge.bus.line.port import Port, open_port
from bridge.common.containment import tell
from bridge.config.site import PortConfig

# A timer fires late, and into cold caches. So a wait ends this much early, and costs the wire no time.
LEAD = 0.00035

# The port to watch for bytes, if any, and the longest wait in seconds. The host's `wake` also ends the wait.
Wait = tuple[Port | None, float]
# After each wait, the work is told whether the port is readable. It may be resumed early.
Work = Generator[Wait, bool, None]


class ThreadHost:
    """Runs the work of one bus in a thread, with real ports and on the event loop's clock."""

    # The time in seconds, and how much early a wait may end.
    now, lead = staticmethod(time.monotonic), LEAD

    def __init__(self, name: str) -> None:
        self._name = name
        self._loop = asyncio.get_running_loop()
        self._thread_bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._thread: threading.Thread | None = None
        # The calls that wait for the event loop, and the bell that `start` makes to wake it.
        # `call_soon_threadsafe` rings through a socket, which costs each reply up to 0.1 ms more.
        self._posted: deque[Callable[[], None]] = deque()
        self._loop_bell = -1

    @property
    def running(self) -> bool:
        return self._thread is not None and self._thread.is_alive()

    def open_port(self, config: PortConfig) -> Port:
        """Open a port, or raise PortError. This may take a long time."""
        return open_port(config)

    def start(self, work: Work) -> None:
        self._loop_bell = os.eventfd(0, os.EFD_NONBLOCK | os.EFD_CLOEXEC)
        self._thread = threading.Thread(target=self._run, args=[work], name=self._name, daemon=True)
        try:
            self._thread.start()
        except RuntimeError:
            os.close(self._loop_bell)
            raise
        self._loop.add_reader(self._loop_bell, self._make_posted_calls)

    def wake(self) -> None:
        """End the work's present wait, or else its next one. Called from the event loop."""
        os.eventfd_write(self._thread_bell, 1)

    def post(self, callback: Callable[..., None], *args: object) -> None:
        """Have the event loop make a call. Called from the work."""
        self._posted.append(partial(callback, *args))
        os.eventfd_write(self._loop_bell, 1)

    def close(self) -> None:
        """Called by the last thing that the work posts. It waits the moment until the thread has ended."""
        assert self._thread
        # It may not have rung for that call yet, and must not ring a descriptor that is closed.
        self._thread.join()
        self._loop.remove_reader(self._loop_bell)
        os.close(self._loop_bell)
        os.close(self._thread_bell)

    def _make_posted_calls(self) -> None:
        os.eventfd_read(self._loop_bell)
        tell([self._posted.popleft() for _ in range(len(self._posted))])

    def _run(self, work: Work) -> None:
        with suppress(StopIteration):
            port, seconds = next(work)
            while True:
                watched = [self._thread_bell, port.fd] if port else [self._thread_bell]
                try:
                    # select, because poll and epoll round their timers up to a millisecond.
                    ready = select.select(watched, [], [], max(seconds - LEAD, 0.0))[0]
                except (OSError, ValueError) as error:
                    port, seconds = work.throw(error)
                    continue
                if self._thread_bell in ready:
                    os.eventfd_read(self._thread_bell)
                port, seconds = work.send(port is not None and port.fd in ready)
