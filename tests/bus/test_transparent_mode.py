"""The XJ500's state machine, driven by the scheduler on a passed-in clock."""

from dataclasses import replace
from random import Random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bridge.simulator import XJ500, Dixell, faults
from tests.bus.rig import Rig, outcome
from translators.drivers.dixell.transparent_mode import Transparency, TransparentMode
from translators.exchange import Exchange, Link

STATUS, ENTER, LEAVE = "03 05 01 00 01", "10 05 01 00 01 02 04 04", "10 05 01 00 01 02 00 04"
PROBE, WRITE = "03 01 00 00 01", "10 03 00 00 01 02 00 05"


class Cold(Rig):
    def __init__(self, acquiring=True, recording=True, **keys):
        self.controller = Dixell(12)
        self.xj = XJ500(1, [self.controller], acquiring=acquiring, recording=recording)
        link = Link(1, 0.2, 1, 0.004)
        self.mode = TransparentMode(Transparency(link, **keys))
        super().__init__("rtu", self.xj, modes=[self.mode])
        self.freezer = replace(self.target(12, via=1), gateway=link, records=True)

    def ask(self, request):
        return self.finish(self.submit(self.freezer, request))

    def transcript(self):
        sent, self.sent = self.sent, []
        return [each.request.hex(" ").upper() for each in sent]

    def transparent_share(self, seconds):
        samples = [self.run(0.1) or self.xj.transparent for _ in range(int(seconds * 10))]
        return sum(samples) / len(samples)


def settled(**keys):
    cold = Cold(**keys)
    cold.run(0.5)
    assert cold.transcript() == [STATUS]
    return cold


def test_it_enters_confirms_serves_all_that_waits_and_leaves_when_idle():
    cold = settled()
    jobs = [cold.submit(cold.freezer, request) for request in (PROBE, "03 01 02 00 01")]
    assert cold.finish(jobs[0]) == [65356]
    cold.run(1.9)
    assert (cold.transcript(), cold.xj.transparent) == ([ENTER, STATUS, PROBE, "03 01 02 00 01"], True)
    cold.run(0.3)
    assert (cold.transcript(), cold.xj.transparent) == ([LEAVE], False)


def test_records_never_need_the_mode():
    cold = settled()
    assert cold.ask("03 33 00 00 01") == [65356]
    assert cold.transcript() == ["03 33 0C 00 01"]


def test_a_read_survives_a_drop_out():
    cold = settled()
    cold.ask(PROBE)
    cold.xj.drop_out()
    cold.transcript()
    assert cold.ask(PROBE) == [65356]
    assert cold.transcript() == [PROBE, STATUS, ENTER, STATUS, PROBE]


def test_a_write_is_not_lost_to_a_drop_out():
    cold = settled()
    cold.ask(PROBE)
    cold.xj.drop_out()
    cold.transcript()
    assert cold.ask(WRITE) is None
    assert cold.transcript() == [STATUS, ENTER, STATUS, WRITE]


def test_a_lost_reply_to_the_entry_is_settled_by_reading_and_is_no_crash():
    cold = settled()
    cold.fault = faults.once(faults.lost)
    assert cold.ask(PROBE) == [65356]
    assert (cold.transcript(), cold.mode.notices) == ([ENTER, STATUS, PROBE], [])


def test_after_its_budget_it_rests_while_writes_still_go():
    cold = settled()
    jobs = cold.keep(lambda **options: cold.submit(cold.freezer, PROBE, **options))
    assert cold.transparent_share(9.5) > 0.98
    cold.run(1)
    assert (outcome(jobs[-1]), cold.xj.transparent, cold.mode.notices[0].level) == (6, False, "warning")
    assert cold.ask(WRITE) is None
    assert cold.transparent_share(28) < 0.02
    cold.run(2)
    assert outcome(jobs[-1]) == [65356]


def test_short_visits_add_up_but_rare_ones_do_not():
    for pause, refused in ((3, True), (40, False)):
        cold = settled()
        assert (6 in [cold.run(pause) or cold.ask(PROBE) for _ in range(8)]) is refused


@pytest.mark.parametrize(
    ("told_to_leave_at", "status_then", "rests"),
    [(4.0, "03 03", False), (4.0, "07 07", True), (11.2, "03 03", True)],
    ids=["it had left", "it had not", "it was told late"],
)
def test_with_no_replies_the_time_counts_until_the_request_to_leave(told_to_leave_at, status_then, rests):
    mode = TransparentMode(Transparency(Link(1, 0.2, 1, 0.004)))
    status = Exchange(mode.link, bytes.fromhex(STATUS))
    enter, leave = (Exchange(mode.link, bytes.fromhex(each), write=True) for each in (ENTER, LEAVE))
    mode.observe(status, bytes.fromhex("03 02 03 03"), 0.0)
    mode.observe(enter, None, 1.0)
    mode.observe(leave, None, told_to_leave_at)
    mode.observe(status, bytes.fromhex(f"03 02 {status_then}"), 11.5)
    mode.housekeeping(11.6)
    assert any(notice.event.startswith("resting") for notice in mode.notices) is rests


def test_there_is_no_budget_while_it_is_not_acquiring():
    cold = settled(acquiring=False)
    assert {cold.run(1) or str(cold.ask(PROBE)) for _ in range(30)} == {"[65356]"}


@pytest.mark.parametrize(("policy", "write", "own"), [("writes", None, None), ("never", 2, 1)])
def test_the_transparent_key_refuses_with_nothing_sent(policy, write, own):
    cold = settled(policy=policy)
    assert (cold.ask(PROBE), cold.transcript()) == (2, [])
    assert (cold.ask(WRITE), cold.finish(cold.submit(1, ENTER))) == (write, own)
    assert bool(cold.sent) is (policy == "writes")


def test_a_mode_that_a_crash_left_on_is_ended():
    cold = Cold(acquiring=False)
    cold.xj.transparent = True
    cold.run(0.5)
    assert (cold.transcript(), cold.xj.transparent) == ([STATUS, LEAVE], False)


def test_a_clients_own_entry_lasts_while_it_is_used_and_no_longer():
    cold = settled(acquiring=False)
    cold.finish(cold.submit(1, ENTER))
    assert {cold.run(8) or str(cold.finish(cold.submit(12, PROBE))) for _ in range(3)} == {"[65356]"}
    cold.run(10.5)
    assert not cold.xj.transparent


def test_records_age_from_the_moment_that_they_freeze():
    cold = settled(idle=8.0)
    entered_at = cold.now
    cold.ask(PROBE)
    cold.run(5)
    frozen = cold.submit(cold.freezer, "03 33 00 00 01")
    cold.run(5)
    live = cold.submit(cold.freezer, "03 33 00 00 01")
    cold.finish(live)
    assert (frozen.sampled_at, live.sampled_at) == (pytest.approx(entered_at, abs=0.05), live.started_at)


def test_records_age_when_a_client_or_the_panel_stops_the_logging():
    for by_client in (True, False):
        cold = settled()
        stopped_at = cold.now
        if by_client:
            cold.finish(cold.submit(1, "10 05 01 00 01 02 00 03"))
        else:
            cold.xj.acquiring = cold.xj.recording = False
            cold.run(5)
        job = cold.submit(cold.freezer, "03 33 00 00 01")
        cold.finish(job)
        assert stopped_at - 5 <= job.sampled_at <= stopped_at + 0.05


def test_a_dead_controller_that_nobody_asks_for_is_not_rechecked():
    cold = settled()
    cold.controller.online = False
    assert [cold.ask(PROBE) for _ in range(3)] == [0x0B] * 3
    cold.run(10)
    assert cold.transparent_share(60) == 0


def test_a_stop_in_the_middle_of_entering_still_leaves():
    cold = settled()
    cold.submit(cold.freezer, PROBE)
    cold.run(0.02)
    cold.scheduler.close(cold.now)
    cold.run(4, lambda: cold.scheduler.settled(cold.now))
    assert (cold.transcript(), cold.xj.transparent) == ([ENTER, LEAVE], False)


def test_a_stop_does_not_wait_for_the_lost_reply_to_the_entry():
    cold = settled()
    cold.fault = faults.once(faults.lost)
    cold.submit(cold.freezer, PROBE)
    cold.run(0.02)
    cold.scheduler.close(cold.now)
    cold.run(0.25)
    assert (cold.transcript(), cold.xj.transparent) == ([ENTER, LEAVE], False)


def test_an_xj500_that_dies_in_the_mode_is_not_sent_a_pile_of_commands_on_its_return():
    cold = settled(acquiring=False)
    cold.ask(PROBE)
    cold.xj.online = False
    cold.run(600)
    assert len(cold.scheduler.queue) <= 2
    cold.xj.online = True
    cold.transcript()
    cold.run(20)
    assert (cold.transcript().count(LEAVE), cold.xj.transparent) == (1, False)


def test_writes_behind_a_dead_xj500_are_held_to_the_rechecks_budget():
    cold = settled()
    cold.xj.online = False
    cold.keep(lambda **options: cold.submit(cold.freezer, WRITE, **options))
    cold.run(10)
    cold.transcript()
    cold.run(20)
    assert len(cold.sent) <= 20


STEPS = st.sampled_from([PROBE, WRITE, "03 33 00 00 0A", "drop out", "client enters", 0.01, 0.3, 2.5, 11])


@settings(max_examples=60)
@given(st.lists(STEPS, max_size=25), st.booleans(), st.booleans(), st.integers(0, 999), st.booleans())
def test_it_never_changes_the_logging_and_is_never_left_transparent(steps, acquiring, recording, seed, stop):
    cold = Cold(acquiring=acquiring, recording=recording)
    cold.fault = faults.sometimes(Random(seed), 0.2, [faults.lost, faults.late(0.3)])
    writes = []
    for step in steps:
        if step == "drop out":
            cold.xj.drop_out()
        elif step == "client enters":
            cold.submit(1, ENTER)
        elif step == WRITE:
            writes.append(cold.submit(cold.freezer, step))
        elif isinstance(step, str):
            cold.submit(cold.freezer, step)
        else:
            cold.run(step)
    cold.fault = faults.clean
    if stop:
        cold.scheduler.close(cold.now)
    cold.run(4 if stop else 30, lambda: stop and cold.scheduler.settled(cold.now))
    assert (cold.xj.transparent, cold.xj.acquiring, cold.xj.recording) == (False, acquiring, recording)
    confirmed, possible = (sum(outcome(job) in codes for job in writes) for codes in ([None], [None, 0x0B]))
    assert confirmed <= len(cold.controller.writes) <= possible
