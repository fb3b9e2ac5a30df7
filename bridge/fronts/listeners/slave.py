"""The bridge as a slave on a serial line: which requests are for it, and when it may speak. No I/O.

A reply goes out only if the line has been silent for 3.5 characters, nothing has been heard since its
request, and its time has not run out. `turn` stands for the second of these. It changes with every byte
that is no glitch, and a reply carries the turn of its request.

An adapter reports bytes up to 16 ms late, so the bridge may not know yet that the master has spoken again. A
master whose timeout is over `reply_within` never does so.

Two-wire adapters often hand back what they send: see `reply_echo`.
"""

import math
from typing import NamedTuple

from bridge.config.site import ListenerConfig, PortConfig
from bridge.fronts.listeners.frames import QUIET, FrameFinder, HeardFrame
from bridge.fronts.listeners.reply_echo import ReplyEcho
from translators.codecs import GLITCH
from translators.codecs.serving import BROADCAST
from translators.driver import silent_char_time
from translators.registry import PROTOCOLS

# A UART may keep this many characters before it hands them over.
FIFO_CHARS = 18


def silence_before_reply(port: PortConfig) -> float:
    """3.5 characters. The serial line specification fixes it at 1.75 ms above 19200 baud."""
    return 0.00175 if port.baud > 19200 else 3.5 * silent_char_time(port.baud, port.char_time)


class MasterRequest(NamedTuple):
    """A request to any slave, which its master is now waiting on."""

    unit: int
    pdu: bytes
    arrived_at: float
    turn: int


class SlaveReply(NamedTuple):
    """A reply that waits to be sent to the master."""

    to: MasterRequest
    pdu: bytes
    # It must begin by this time, or not at all.
    latest: float


class Slave:
    """One serial port's state, from its opening to its closing."""

    def __init__(self, config: ListenerConfig) -> None:
        assert config.port
        self._protocol, self._char_time = config.protocol, config.port.char_time
        self._silence = silence_before_reply(config.port)
        # The longest time for which the adapter holds bytes back.
        self._latency = max(QUIET, FIFO_CHARS * self._char_time)
        self._finder = FrameFinder(config.protocol, self._latency)
        self.turn = 0
        self._reply: SlaveReply | None = None
        # How many replies were offered and never sent.
        self.dropped_replies = 0
        # Those that came together with a later frame, for the caller to take. No master waits after one.
        self.broadcasts: list[MasterRequest] = []
        # When the last byte was read, and the earliest time at which it can have arrived.
        self._heard_at = self._arrived_at = -math.inf
        # When the last reply has left the port.
        self.sent_until = -math.inf
        self.echo = ReplyEcho(self._finder, config.protocol, config.echo, self._latency)

    @property
    def has_reply(self) -> bool:
        return self._reply is not None

    def hear(self, data: bytes, now: float, arrived_at: float) -> MasterRequest | None:
        """Take bytes that were read `now`. They arrived no earlier than `arrived_at`."""
        self._heard_at, self._arrived_at = now, arrived_at
        if data.strip(GLITCH):
            self.turn += 1
            self.dropped_replies += self.has_reply
            self._reply = None
            self.echo.bytes_came(arrived_at)
        return self._take(self._finder.hear(data, now))

    def hear_nothing(self, now: float) -> MasterRequest | None:
        """The port was empty at this time."""
        return self._take(self._finder.settle()) if now >= self._finder.settle_at else None

    def offer(self, reply: SlaveReply) -> None:
        if reply.to.turn == self.turn:
            self._reply = reply
        else:
            self.dropped_replies += 1

    def wake_at(self) -> float:
        """When there may be something to do, if no byte comes."""
        return min(self._finder.settle_at, self._speak_at() if self._reply else math.inf)

    def frame_to_send(self, now: float) -> bytes | None:
        """The frame that must be sent at once. To be called only just after the port was found empty."""
        if self._reply is None or now < self._speak_at():
            return None
        reply, self._reply = self._reply, None
        if now > reply.latest:
            self.dropped_replies += 1
            return None
        frame = PROTOCOLS[self._protocol].codec.encode(reply.to.unit, reply.pdu)
        self.sent_until = now + len(frame) * self._char_time
        self.echo.replied(frame, self.sent_until)
        return frame

    def _speak_at(self) -> float:
        return self._heard_at + self._silence

    def _take(self, frames: list[HeardFrame]) -> MasterRequest | None:
        if frames:
            self.echo.frame_came(frames[0])
        for frame in frames:
            # After noise, it could be the data of another slave's damaged frame.
            if frame.address == BROADCAST and frame.request and frame.is_clean and not frame.is_last:
                self.broadcasts.append(MasterRequest(BROADCAST, frame.request, self._arrived_at, self.turn))
        if not frames or not frames[-1].is_last or frames[-1].request is None:
            return None
        self.turn += 1
        return MasterRequest(frames[-1].address, frames[-1].request, self._arrived_at, self.turn)
