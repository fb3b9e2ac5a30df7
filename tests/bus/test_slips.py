"""A converter 25 ms away that brings one reply too many, on a passed-in clock."""

from itertools import cycle

import pytest

from bridge.simulator.faults import clean, late, once
from tests.bus.rig import CHAR, Rig, instrument, outcome

pytestmark = pytest.mark.parametrize("protocol", ["rtu", "ascii", "aibus"])


def converter(protocol, round_trip=0.05):
    """A rig, and the bytes of its device's reply for register 4."""
    rig, replies = Rig(protocol, instrument(protocol, 1), timeout=0.7), []
    rig.fault = lambda request, reply: replies.append(reply) or late(round_trip)(request, reply)
    rig.scheduler.reopened(rig.now, was_down=True, remote=True)
    for register in (4, 1, 2):
        rig.finish(rig.read(1, register))
    return rig, replies[0]


def read_back_to_back(rig):
    """Returns a function that gives the reads that were answered so far, each as (got, right)."""
    registers, asked = cycle((1, 2, 3)), {}

    def read(**options):
        register = next(registers)
        asked[rig.read(1, register, **options)] = [1000 + register]

    jobs = rig.keep(read)
    return lambda: [(outcome(job), asked[job]) for job in jobs if not job.error]


@pytest.mark.parametrize("was_due", [True, False], ids=["a reply was due", "nobody knew of it"])
@pytest.mark.parametrize("handed_after", [0.0, 0.025, 0.045])
def test_a_reply_that_is_handed_to_the_next_connection_gives_no_wrong_value(protocol, was_due, handed_after):
    rig, old_reply = converter(protocol)
    if was_due:
        rig.instruments[0].online = False
        rig.read(1, 4)
        rig.run(0.01)
    rig.scheduler.abort(0x0A, "the link was lost", rig.now)
    rig.run(3)
    rig.instruments[0].online = True
    rig.scheduler.reopened(rig.now, was_down=True, remote=True)
    rig.at(rig.now + handed_after, old_reply)
    answers = read_back_to_back(rig)
    rig.run(5)
    assert len(answers()) > 15
    assert [pair for pair in answers() if pair[0] != pair[1]] == []


def test_an_old_reply_from_before_a_restart_is_not_taken_for_that_of_a_device_that_is_off(protocol):
    _, old_reply = converter(protocol)
    restarted = Rig(protocol, timeout=0.7)
    restarted.scheduler.reopened(restarted.now, was_down=True, remote=True)
    restarted.at(restarted.now + 0.05, old_reply)
    assert restarted.finish(restarted.read(1, 1)) == 0x0B


@pytest.mark.parametrize("round_trip", [0.0, 0.05, 0.2])
def test_a_line_that_slips_in_mid_run_is_set_right_within_a_second(protocol, round_trip):
    for moment in range(0, 60, 7):
        rig, old_reply = converter(protocol, round_trip)
        answers = read_back_to_back(rig)
        rig.at(rig.now + 1 + moment / 1000, old_reply)
        rig.run(2.6)
        so_far = len(answers())
        rig.run(4)
        assert len(answers()) > so_far
        assert [pair for pair in answers()[so_far:] if pair[0] != pair[1]] == [], moment


@pytest.mark.parametrize("silent_for", [1.6, 2.3, 3.0, 4.4])
def test_a_converter_that_connects_long_before_it_serves_gives_no_wrong_value(protocol, silent_for):
    rig, old_reply = converter(protocol)
    rig.instruments[0].online = False
    rig.read(1, 4)
    rig.run(0.01)
    rig.scheduler.abort(0x0A, "the link was lost", rig.now)
    rig.scheduler.reopened(rig.now, was_down=True, remote=True)
    answers = read_back_to_back(rig)
    rig.at(rig.now + silent_for, old_reply)
    rig.run(silent_for + 0.01)
    rig.instruments[0].online = True
    rig.run(15)
    assert len(answers()) > 15
    assert [pair for pair in answers() if pair[0] != pair[1]] == []


def returning_device(protocol):
    """A rig whose device 2 has missed a read of register 4 and never answered, and the reply that it owes."""
    rig, replies = Rig(protocol, instrument(protocol, 2), timeout=0.7), []
    rig.fault = lambda _, reply: replies.append(reply) or []
    assert rig.finish(rig.read(2, 4)) == 0x0B
    rig.run(3)
    return rig, replies[-1]


@pytest.mark.parametrize("delay", [0.01, 0.05, 0.1])
def test_a_device_that_has_never_answered_and_now_sends_an_old_reply_gives_no_wrong_value(protocol, delay):
    rig, old_reply = returning_device(protocol)
    rig.fault = once(lambda _, reply: [(0, old_reply), (len(old_reply) * CHAR + delay, reply)])
    assert rig.finish(rig.read(2, 1)) == [2001]


def test_the_first_reply_of_a_device_that_was_off_holds_the_line_for_under_a_fifth_of_a_second(protocol):
    rig, _ = returning_device(protocol)
    rig.fault = clean
    assert rig.finish(rig.read(2, 1)) == [2001]
    assert rig.now - rig.sent[-1].at - 32 * CHAR < 0.2
