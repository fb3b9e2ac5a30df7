"""The waiting jobs, and whose turn it is.

Each client has a *lane* for each device, in which its jobs keep their order. Only the first job of a lane
can go. Among those, writes go first, live devices before silent ones, then reads, then polls. Clients take
turns, one transaction each. Two accounts keep that order from starving anybody:

- Polls earn *credit* while they wait behind others, and go ahead of reads while they have some.
- Writes run up a *debt* while they keep others waiting. Past a limit, their clients give way.

The writes to one device also keep their order among all clients. A write that is behind another client's
lends that one its turn.
"""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any

from bridge.bus import tuning
from bridge.bus.health.device import Standing
from bridge.bus.job import Job, Kind, Owner
from bridge.bus.poll_groups import PollGroups
from bridge.bus.tuning import LONG_WRITE_BURST, WRITE_BURST

# Of clients' reads, and again of their writes, so that a flood of reads cannot keep a write out.
MAX_JOBS = 256
# Up to this many, a client with nothing waiting still gets in, so that floods lock nobody out.
MAX_JOBS_EVER = 1024


def needed_by(job: Job[Any]) -> float:
    """From when a write, or the read that verifies one, must have the wire."""
    return min(job.due, job.deadline) if job.kind is Kind.WRITE else job.deadline - tuning.VERIFY_MARGIN


class Queue:
    """The jobs of one bus."""

    def __init__(self) -> None:
        # Owners in the order of their next turn, each with a lane for each address.
        self._owners: dict[Owner, dict[int, deque[Job[Any]]]] = {}
        # Oldest first.
        self._polls: dict[Job[Any], None] = {}
        self.poll_groups = PollGroups()
        self.writes: list[Job[Any]] = []
        self._reads = 0
        self._poll_credit = 0.0
        self._write_debt = 0.0
        self._debtors: set[Owner] = set()

    def __len__(self) -> int:
        return len(self._polls) + len(self.writes) + self._reads

    @property
    def has_clients(self) -> bool:
        return bool(self._owners)

    def is_full(self, job: Job[Any]) -> bool:
        # Polls are bounded by the site: each has one job at a time.
        waiting = {Kind.WRITE: len(self.writes), Kind.READ: self._reads}.get(job.kind, 0)
        return waiting >= (MAX_JOBS if job.owner in self._owners else MAX_JOBS_EVER) and not job.insist

    def add(self, job: Job[Any]) -> bool:
        """Queue a job, and say whether it is first in its lane."""
        if job.kind is Kind.POLL:
            self._polls[job] = None
            return True
        lane = self._owners.setdefault(job.owner, {}).setdefault(job.link.address, deque())
        lane.append(job)
        if job.kind is Kind.WRITE:
            self.writes.append(job)
        else:
            self._reads += 1
        return len(lane) == 1

    def remove(self, job: Job[Any]) -> Job[Any] | None:
        """Take a job out, and return the one that is now first in its lane."""
        if job.kind is Kind.POLL:
            del self._polls[job]
            return None
        if job.kind is Kind.WRITE:
            self.writes.remove(job)
        else:
            self._reads -= 1
        lanes = self._owners[job.owner]
        lane = lanes[job.link.address]
        lane.remove(job)
        if lane:
            return lane[0]
        del lanes[job.link.address]
        if not lanes:
            del self._owners[job.owner]
        return None

    def jobs(self) -> list[Job[Any]]:
        lanes = (lane for lanes in self._owners.values() for lane in lanes.values())
        return list(chain(*lanes, self._polls))

    def urgent(self) -> list[Job[Any]]:
        """The writes, and the clients' reads that verify a write."""
        return self.writes + [job for job in self._first_in_lanes() if job.verifies]

    def _first_in_lanes(self) -> list[Job[Any]]:
        return [lane[0] for lanes in self._owners.values() for lane in lanes.values()]

    def heads(self, address: int) -> list[Job[Any]]:
        """The jobs for one device that are first in their lanes."""
        reads = [lanes[address][0] for lanes in self._owners.values() if address in lanes]
        return reads + [poll for poll in self._polls if poll.link.address == address]

    def write_ahead_of(self, job: Job[Any], standing: Callable[[int], int]) -> Job[Any] | None:
        """A write that must end before this one begins. A broadcast waits for no silent device."""
        for other in self.writes if job.kind is Kind.WRITE else ():
            if other is job:
                break
            is_rival = other.link.broadcast or other.link.address == job.link.address
            if job.link.broadcast and not is_rival:
                is_rival = other.may_have_written or standing(other.link.address) < Standing.MISSED
            if is_rival and not other.is_called_back:
                return other
        return None

    def _turn_taker(self, job: Job[Any], standing: Callable[[int], int]) -> Job[Any]:
        """The job itself, or the one that must go before it can."""
        while ahead := self.write_ahead_of(job, standing):
            job = self._owners[ahead.owner][ahead.link.address][0]
        return job

    def _leads_a_write(self, job: Job[Any]) -> bool:
        """Reads that a write must follow are as urgent as the write."""
        lane = self._owners.get(job.owner, {}).get(job.link.address, ())
        return any(other.kind is Kind.WRITE for other in lane)

    def in_turn(self, standing: Callable[[int], int], now: float) -> Iterator[Job[Any]]:
        """The jobs that are first in their lanes, in the order in which they are offered the wire.

        `standing` ranks an address, the likeliest to answer lowest.
        """
        reads, yielding = self._first_in_lanes(), []
        if self.writes:
            leading = [job for job in reads if self._leads_a_write(job)]
            reads = [job for job in reads if not self._leads_a_write(job)]
            for job in sorted(leading, key=lambda job: standing(job.link.address)):
                if self._gives_way(job, standing(job.link.address), now):
                    yielding.append(job)
                else:
                    yield from self._overtaken_reads(job, reads, now)
                    yield self._turn_taker(job, standing)
        may_lead = self._poll_credit < tuning.VERIFY_LEAD
        if verifying := [job for job in reads if job.verifies and (may_lead or now > needed_by(job))]:
            yield from sorted(verifying, key=lambda job: standing(job.link.address))
            reads = [job for job in reads if job not in verifying]
        polls = self.poll_groups.in_order(self._polls)
        yield from chain(polls, reads) if self._poll_credit > 0 else chain(reads, polls)
        yield from yielding

    def _overtaken_reads(self, write: Job[Any], reads: list[Job[Any]], now: float) -> list[Job[Any]]:
        """Each write has its device to itself, so a stream of them could keep its reads out for good."""
        if write.started or write.is_urgent:
            return []
        own = (job for job in reads if job.link.address == write.link.address)
        return [job for job in own if now > job.queued_at + tuning.LONGEST_OVERTAKING]

    def _gives_way(self, write: Job[Any], standing: int, now: float) -> bool:
        is_pressed = write.whole.started or now > write.due - WRITE_BURST
        if standing >= Standing.MISSED:
            limit = WRITE_BURST
        elif write.owner in self._debtors:
            limit = LONG_WRITE_BURST if is_pressed else WRITE_BURST
        else:
            # It has had no part in the debt, so it gets a burst of its own.
            limit = LONG_WRITE_BURST + WRITE_BURST
        return self._write_debt > limit and not write.is_urgent

    def charge(self, job: Job[Any], cost: float) -> None:
        """Account for a job's time on the wire, and send its owner to the back."""
        if job.kind is Kind.POLL:
            self._poll_credit = self._poll_credit - cost if self._owners else 0.0
        elif self._polls:
            self._poll_credit += tuning.POLL_EARNS * cost
        else:
            self._poll_credit = min(self._poll_credit, 0)
        if self.writes and self._leads_a_write(job) and len(self) > len(self.writes):
            self._write_debt = min(self._write_debt + cost, LONG_WRITE_BURST + 2 * WRITE_BURST)
            self._debtors.add(job.owner)
        else:
            self._write_debt = max(0.0, self._write_debt - tuning.WRITE_REPAYS * cost)
        if not self._write_debt or len(self._debtors) > MAX_JOBS:
            self._debtors.clear()
        if lanes := self._owners.pop(job.owner, None):
            lanes[job.link.address] = lanes.pop(job.link.address)
            self._owners[job.owner] = lanes
