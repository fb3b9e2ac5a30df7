"""The order of several clients' writes to one device, and the fate of each, on a passed-in clock."""

from dataclasses import replace

import pytest

from bridge.bus import Fate, Owner
from bridge.simulator import Generic
from bridge.simulator.faults import late, lost, once
from bridge.simulator.frames import FRAMINGS
from tests.bus.rig import Rig


@pytest.fixture
def rig():
    rig = Rig("rtu", Generic(1), Generic(2))
    rig.finish(rig.read(1, 0))
    rig.finish(rig.read(2, 0))
    rig.run(1)
    rig.sent.clear()
    return rig


def written(rig):
    return [(sent.address, sent.request[4]) for sent in rig.sent if sent.request[0] == 6]


def broadcast(rig, value):
    target = rig.target(0)
    return rig.write(replace(target, link=replace(target.link, broadcast=True)), 5, value)


def test_a_second_clients_write_does_not_overtake_those_that_wait_for_its_device(rig):
    plc = Owner()
    for value in (1, 2, 3):
        rig.write(1, 5, value, owner=plc)
    rig.finish(rig.write(1, 5, 0))
    assert written(rig) == [(1, 1), (1, 2), (1, 3), (1, 0)]


def test_a_write_to_another_device_still_takes_its_turn(rig):
    plc = Owner()
    for value in (1, 2, 3):
        rig.write(1, 5, value, owner=plc)
    rig.finish(rig.write(2, 5, 0))
    assert written(rig) == [(1, 1), (2, 0)]


def test_a_write_does_not_wait_for_one_that_was_called_back(rig):
    plc = Owner()
    rig.read(1, 0, 100, owner=plc)
    rig.read(1, 100, 100, owner=plc)
    rig.write(1, 5, 1, owner=plc).withdrawn = True
    rig.finish(rig.write(1, 5, 0))
    assert len(rig.sent) == 2
    rig.run(2)
    assert written(rig) == [(1, 0)]


def test_a_broadcast_keeps_its_place_among_the_writes(rig):
    plc = Owner()
    rig.write(1, 5, 1, owner=plc)
    rig.write(1, 5, 2, owner=plc)
    broadcast(rig, 3)
    rig.finish(rig.write(2, 5, 4))
    assert written(rig) == [(1, 1), (1, 2), (0, 3), (2, 4)]


def test_a_write_to_a_silent_device_neither_holds_up_a_broadcast_nor_follows_it(rig):
    rig.finish(rig.read(3, 0))
    rig.run(1)
    rig.read(1, 0)
    run = rig.write(3, 5, 1)
    stop = broadcast(rig, 0)
    rig.run(2)
    assert (stop.fate, run.fate) == (Fate.CONFIRMED, Fate.UNSENT)
    assert written(rig) == [(0, 0)]


@pytest.mark.parametrize(
    ("code", "fate"),
    [
        (0x01, Fate.REFUSED),
        (0x02, Fate.REFUSED),
        (0x03, Fate.REFUSED),
        (0x04, Fate.REFUSED),
        (0x52, Fate.REFUSED),
        (0x06, Fate.UNSENT),
        (0x0A, Fate.UNSENT),
        (0x05, Fate.LOST),
        (0x0B, Fate.LOST),
    ],
)
def test_the_fate_of_a_write_that_gets_an_exception(rig, code, fate):
    rig.fault = lambda request, reply: [(0, FRAMINGS["rtu"].wrap(1, bytes([0x86, code])))]
    job = rig.write(1, 5, 1)
    assert rig.finish(job) == code
    assert job.fate is fate


def test_the_fate_of_a_write_with_no_reply_and_of_one_that_came_too_late(rig):
    rig.fault = once(lost)
    unanswered, too_late = rig.write(1, 5, 1), rig.write(1, 5, 2, patience=0.1)
    rig.run(2)
    assert (unanswered.fate, too_late.fate) == (Fate.LOST, Fate.UNSENT)


def test_an_answered_echo_test_does_not_excuse_a_write_from_its_deadline():
    rig = Rig("rtu", Generic(1))
    rig.fault = late(0.15)
    job = rig.write(1, 5, 1, patience=0.1)
    assert rig.finish(job) == 6
    assert [sent.request[0] for sent in rig.sent] == [3]
