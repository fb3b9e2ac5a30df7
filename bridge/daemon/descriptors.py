"""Sharing out the file descriptors, so that a crowd of clients cannot keep a port from opening.

The process may have only so many open (`ulimit -n`). The ports and the process's own needs come first. The
page, TLS handshakes and the commands each keep a few, and Modbus clients get the rest.
"""

import os
import resource
from typing import NamedTuple

from bridge.common.log import log
from bridge.config.site import Site

# A bus waits on its port with select(), which takes no descriptor from this number up.
SELECT_LIMIT = 1024
# A port, pyserial's two pipes, and two wake-ups. During a reload there is a third.
PER_BUS = 8
# The listening socket, and connections that have been accepted but not yet let in or closed.
PER_LISTENER = 6
# The control socket, the site file at a reload, a module being imported, and messages to systemd.
OWN_NEEDS = 4
# For a notice target or the broker, a socket and a file. For the trends, their lock, file and journal.
PER_WATCHER = 3
# The least and the most that are kept for each of the page, TLS handshakes and the commands.
SIDE_LEAST, SIDE_MOST = 2, 64


class Shares(NamedTuple):
    """How many connections of each kind there is room for."""

    clients: int
    handshakes: int
    web: int


class Descriptors:
    """Make it before the service opens anything: what is open by then counts as taken for good."""

    def __init__(self) -> None:
        self._taken = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
        # The number of clients that the log last warned of.
        self._warned_of: int | None = None

    def share(self, site: Site) -> Shares:
        """The room that a site leaves. It warns, once, if that is less than `max_clients`."""
        limit = min(resource.getrlimit(resource.RLIMIT_NOFILE)[0], SELECT_LIMIT)
        optional_listeners = bool(site.server.tls) + bool(site.web)
        needed = OWN_NEEDS + PER_BUS * len(site.buses) + PER_LISTENER * (1 + optional_listeners)
        needed += sum(PER_BUS if listener.port else PER_LISTENER for listener in site.listeners)
        needed += PER_WATCHER * (len(site.notice_targets) + bool(site.mqtt) + bool(site.trends))
        free = limit - self._taken - needed
        side = min(max(free // 10, SIDE_LEAST), SIDE_MOST)
        clients = max(free - side * (1 + optional_listeners), 1)
        if clients < site.server.max_clients and clients != self._warned_of:
            self._warned_of = clients
            advice = "raise `ulimit -n`, or LimitNOFILE in the unit" if limit < SELECT_LIMIT else "lower it"
            log.warning(
                "too few file descriptors for max_clients", clients=clients, open_files=limit, detail=advice
            )
        return Shares(clients, handshakes=side, web=side)
