"""Timeouts, silence, late replies and echoes, on a passed-in clock."""

from itertools import pairwise
from random import Random

import pytest

from bridge.simulator import Generic, faults
from bridge.simulator.faults import clean, late, lost, once
from tests.bus.rig import CHAR, TIMEOUT, Rig, answered, instrument, outcome

every_protocol = pytest.mark.parametrize("protocol", ["rtu", "ascii", "aibus"])


def rig_for(protocol, **options):
    return Rig(protocol, instrument(protocol, 1), instrument(protocol, 2), **options)


@every_protocol
@pytest.mark.parametrize("lateness", [1.1, 1.5, 1.95])
def test_a_late_reply_is_never_the_next_answer(protocol, lateness):
    rig = rig_for(protocol, retries=0)
    rig.fault = once(late(lateness * TIMEOUT), late(0.95 * TIMEOUT))
    assert [rig.finish(rig.read(1, register)) for register in (1, 2, 3)] == [0x0B, [1002], [1003]]


@every_protocol
def test_a_retry_that_is_answered_twice_leaves_nothing_for_the_next_read(protocol):
    rig = rig_for(protocol)
    rig.fault = once(late(1.2 * TIMEOUT), late(1.9 * TIMEOUT), late(0.9 * TIMEOUT))
    assert [rig.finish(rig.read(1, register)) for register in (1, 2)] == [[1001], [1002]]


@every_protocol
def test_a_copy_of_the_retrys_reply_does_not_pass_for_the_late_one(protocol):
    rig = rig_for(protocol)
    rig.fault = once(late(1.9 * TIMEOUT), faults.doubled, late(0.9 * TIMEOUT))
    assert [rig.finish(rig.read(1, register)) for register in (1, 2)] == [[1001], [1002]]


@every_protocol
def test_the_wait_ends_when_the_late_reply_is_seen(protocol):
    rig = rig_for(protocol, retries=0)
    rig.fault = once(late(1.1 * TIMEOUT))
    first, second = rig.read(1, 1), rig.read(1, 2)
    assert rig.finish(second) == [1002]
    assert second.started_at < first.started_at + 1.6 * TIMEOUT


@every_protocol
def test_another_device_does_not_wait_for_a_late_reply(protocol):
    rig = rig_for(protocol, retries=0)
    rig.fault = once(lost)
    first, second = rig.read(1, 1), rig.read(2, 1)
    assert rig.finish(second) == [2001]
    assert second.started_at == first.ended_at


def test_a_read_of_another_size_does_not_wait():
    rig = rig_for("rtu", retries=0)
    rig.fault = once(lost)
    first, second = rig.read(1, 1), rig.read(1, 1, 2)
    assert rig.finish(second) == [1001, 1002]
    assert second.started_at == first.ended_at


def test_a_late_exception_is_not_given_to_a_read_of_another_size():
    rig = Rig("rtu", Generic(1, holding={1: 11, 2: 12}), retries=0)
    rig.fault = once(late(1.2 * TIMEOUT), late(0.5 * TIMEOUT))
    assert [rig.finish(rig.read(1, 9)), rig.finish(rig.read(1, 1, 2))] == [0x0B, [11, 12]]


def test_exceptions_in_doubt_do_not_keep_each_other_in_doubt():
    rig = Rig("rtu", Generic(1, holding={}))
    rig.fault = once(lost)
    clients = [rig.keep(lambda size=size, **options: rig.read(1, 9, size, **options)) for size in (1, 2, 3)]
    rig.run(5)
    assert [outcome(jobs[-1]) for jobs in clients] == [2, 2, 2]
    assert min(map(len, clients)) > 20


def test_a_stop_does_not_wait_for_the_lost_reply_to_a_start():
    rig = rig_for("rtu")
    rig.finish(rig.read(1, 1))
    rig.fault = once(lost)
    start, stop = rig.write(1, 1, 1), rig.write(1, 1, 0)
    assert (rig.finish(start), rig.finish(stop)) == (0x0B, None)
    assert stop.started_at == start.ended_at


@every_protocol
def test_a_second_copy_of_a_reply_is_not_the_next_answer(protocol):
    rig = rig_for(protocol)
    rig.fault = faults.doubled
    jobs = [rig.read(1, register) for register in (1, 2, 3, 4)]
    assert [rig.finish(job) for job in jobs] == [[1001], [1002], [1003], [1004]]


@every_protocol
@pytest.mark.parametrize("registers", [(1, 2, 3, 4), (1, 1, 2, 3)])
def test_a_copy_is_not_the_next_answer_however_late_a_busy_machine_looks(protocol, registers):
    for stall in (*range(1, 60), 300, 1000):
        rig = rig_for(protocol)
        rig.fault = once(faults.doubled)
        jobs = [rig.read(1, register) for register in registers]
        rig.run(1, lambda rig=rig: len(rig.sent) == 2)
        rig.now += stall / 1000
        assert [rig.finish(job) for job in jobs] == [[1000 + register] for register in registers], stall


@every_protocol
@pytest.mark.parametrize("delay", [0.003, 0.06])
def test_a_copy_after_any_pause_gives_way_to_the_answer_that_is_on_its_way(protocol, delay):
    for pause in range(25 + int(1000 * delay)):
        rig = rig_for(protocol)
        rig.instruments[0].delay = delay
        rig.fault = once(lambda _, reply, pause=pause: [(0, reply), (pause / 1000, reply)])
        jobs = [rig.read(1, register) for register in (1, 2)]
        assert [rig.finish(job) for job in jobs] == [[1001], [1002]], pause


@every_protocol
def test_once_a_slow_copy_has_been_seen_the_next_is_waited_for(protocol):
    rig = rig_for(protocol)
    rig.fault = once(*[lambda _, reply: [(0, reply), (0.08, reply)]] * 2, late(0.1))
    rig.finish(rig.read(1, 1))
    rig.run(1)
    assert [rig.finish(rig.read(1, register)) for register in (2, 3)] == [[1002], [1003]]


@every_protocol
@pytest.mark.parametrize("fault", [faults.doubled, late(1.2 * TIMEOUT)], ids=["doubled", "late"])
def test_one_bad_reply_does_not_cast_doubt_on_equal_values_after_it(protocol, fault):
    rig = rig_for(protocol)
    for register in (1, 2, 3):
        rig.finish(rig.write(1, register, 0))
    rig.fault = once(fault)
    rig.finish(rig.read(1, 1))
    rig.run(1)
    rig.sent.clear()
    assert [rig.finish(rig.read(1, register)) for register in (1, 2, 3) * 3] == [[0]] * 9
    assert len(rig.sent) == 9


@every_protocol
def test_a_spoiled_reply_that_a_busy_machine_reads_late_is_no_babble(protocol):
    rig = rig_for(protocol)
    rig.fault = once(faults.cut)
    jobs = [rig.read(1, 1), rig.read(2, 1)]
    rig.run(1, lambda: rig.sent)
    rig.now += 1.5
    assert [rig.finish(job) for job in jobs] == [[1001], [2001]]


def test_noise_with_gaps_in_it_is_no_babble():
    rig = rig_for("rtu")
    for tick in range(60):
        rig.at(rig.now + tick * 0.08, b"\x55")
    rig.run(4.001)
    assert rig.finish(rig.read(1, 1)) == [1001]


@pytest.mark.parametrize("protocol", ["rtu", "ascii"])
def test_on_a_line_that_doubles_a_write_is_confirmed_by_its_own_reply_alone(protocol):
    rig = rig_for(protocol)
    rig.fault = once(faults.doubled, clean, lambda _, reply: [(0, reply), (0.03, reply)], lost)
    jobs = [rig.submit(1, f"10 0001 0001 02 000{value}") for value in range(4)]
    assert [rig.finish(job) for job in jobs] == [None, None, None, 0x0B]


@pytest.mark.parametrize("protocol", ["rtu", "ascii"])
def test_equal_confirmations_that_are_often_doubled_do_not_slow_the_line_more_and_more(protocol):
    rig = rig_for(protocol)
    rig.fault = once(*[faults.doubled, clean] * 6)
    for value in range(12):
        assert rig.finish(rig.submit(1, f"10 0001 0001 02 {value:04X}")) is None
    turns = [later.at - earlier.at for earlier, later in pairwise(rig.sent)]
    assert turns[-2:] == pytest.approx(turns[1:3])


@every_protocol
def test_a_value_that_is_unchanged_and_comes_doubled_is_not_taken_for_a_slow_copy(protocol):
    rig = rig_for(protocol, timeout=0.7)
    rig.finish(rig.write(1, 2, 1001))
    rig.run(1)
    rig.fault = once(clean, faults.doubled)
    assert rig.finish(rig.read(1, 1)) == [1001]
    rig.run(0.5)
    assert [rig.finish(rig.read(1, register)) for register in (2, 3, 4)] == [[1001], [1003], [1004]]
    assert rig.sent[-1].at - rig.sent[-2].at < 0.15


@pytest.mark.parametrize("protocol", ["rtu", "ascii"])
def test_slow_copies_of_equal_confirmations_are_waited_for_in_the_end(protocol):
    rig = rig_for(protocol, timeout=0.7)
    rig.fault = once(*[lambda _, reply: [(0.3, reply), (0.45, reply)]] * 6, lost)
    jobs = [rig.submit(1, f"10 0001 0001 02 000{value}", patience=10) for value in range(7)]
    assert [rig.finish(job) for job in jobs] == [None] * 6 + [0x0B]


@every_protocol
def test_equal_values_in_a_row_cost_nothing_on_a_clean_line(protocol):
    rig = rig_for(protocol)
    for register in (1, 2, 3):
        rig.finish(rig.write(1, register, 7))
    jobs = [rig.read(1, register) for register in (1, 2, 3)]
    assert [rig.finish(job) for job in jobs] == [[7]] * 3
    assert jobs[-1].ended_at - jobs[0].started_at < TIMEOUT


@pytest.mark.parametrize(("protocol", "chars"), [("rtu", 0), ("ascii", 2), ("aibus", 2)])
def test_waiting_to_see_whether_an_equal_value_is_a_copy_costs_the_wire_little(protocol, chars):
    def sweep(*registers):
        rig = rig_for(protocol)
        for register, value in (1, 7), (2, 7), (3, 8):
            rig.finish(rig.write(1, register, value))
        jobs = [rig.read(1, register) for register in registers]
        rig.finish(jobs[-1])
        return jobs[-1].started_at - jobs[0].started_at

    assert sweep(1, 2, 4) == pytest.approx(sweep(1, 3, 4) + chars * CHAR)


def test_a_long_gap_does_not_hold_an_equal_value_back_from_its_client():
    rig = Rig("rtu", Generic(1, holding={1: 7, 2: 7}))
    first, second = (rig.read(rig.target(1, gap=0.1), register) for register in (1, 2))
    assert rig.finish(second) == [7]
    assert second.ended_at - second.started_at == pytest.approx(first.ended_at - first.started_at + 0.025)


@every_protocol
def test_junk_behind_an_equal_value_does_not_cost_the_reply(protocol):
    rig = rig_for(protocol, retries=0)
    for register in (1, 2):
        rig.finish(rig.write(1, register, 7))
    rig.fault = faults.junk(after=b"\x17\x42\x99")
    assert [rig.finish(rig.read(1, register)) for register in (1, 2, 3)] == [[7], [7], [1003]]


def test_the_timeout_is_for_the_first_byte_so_a_long_reply_is_whole():
    rig = Rig("rtu", Generic(1), timeout=0.05, retries=0)
    assert rig.finish(rig.read(1, 0, 125)) == list(range(1000, 1125))


def test_the_timeout_starts_at_the_end_of_a_long_request():
    rig = Rig("rtu", Generic(1), timeout=0.05)
    assert rig.finish(rig.submit(1, "10 0000 007B F6" + "0001" * 123)) is None


def test_the_silence_is_counted_from_the_last_byte_seen():
    rig = rig_for("rtu")
    rig.fault = lambda _, reply: [(0, reply), (len(reply) * CHAR + 0.002, b"\0")]
    jobs = [rig.read(address, 1) for address in (1, 2, 9, 1)]
    rig.finish(jobs[2])
    assert min(sent.silence for sent in rig.sent) >= 3.5 * 11 / 9600 - 1e-9
    assert rig.sent[1].silence == pytest.approx(3.5 * 11 / 9600)


def test_a_broadcast_is_answered_once_sent_and_followed_by_silence():
    rig = rig_for("rtu")
    everyone = rig.write(rig.target(0, broadcast=True), 1, 5)
    assert rig.finish(rig.read(2, 1)) == [5]
    assert everyone.ended_at == pytest.approx(everyone.started_at + 8 * CHAR)
    assert rig.sent[1].silence >= 0.2


@every_protocol
def test_babble_fails_requests_in_bounded_time_and_passes(protocol):
    rig, noise = rig_for(protocol), Random(1)
    for tick in range(2000):
        rig.at(rig.now + 0.005 + tick * 0.002, noise.randbytes(2))
    rig.fault = lost
    assert [rig.finish(rig.read(1, 1)), rig.finish(rig.read(1, 2)), rig.finish(rig.write(1, 1, 1))] == [
        11,
        11,
        6,
    ]
    assert rig.now < 102
    assert len(rig.sent) == 1
    rig.fault = clean
    rig.run(5)
    assert rig.finish(rig.read(1, 1)) == [1001]


def test_a_trailing_zero_is_not_taken_into_a_vendor_reply():
    rig = Rig("rtu", Generic(1))
    rig.fault = faults.junk(after=b"\0")
    job = rig.submit(1, "41 01 02 03")
    rig.finish(job)
    assert job.result == bytes.fromhex("41 03 02 01")


@pytest.mark.parametrize("protocol", ["rtu", "ascii"])
@pytest.mark.parametrize(
    "ask", ["06 0001 0005", "05 0001 FF00", "08 0000 A537", "16 0001 00F2 0025", "41 01", "01 0300 0018"]
)
@pytest.mark.parametrize("echo", [True, False])
def test_an_echo_is_never_a_reply_even_to_the_very_first_request(protocol, ask, echo):
    for address, code in ((9, 0x0B), (1, None)):
        rig = Rig(protocol, Generic(1), echo=echo, retries=0)
        assert rig.finish(rig.submit(address, ask)) == code
        assert [sent.request[0] in (1, 3) for sent in rig.sent[:-1]] == [True]
        assert rig.sent[-1].request == bytes.fromhex(ask)


@pytest.mark.parametrize("protocol", ["rtu", "ascii"])
@pytest.mark.parametrize("junk", [b"\x17", b":0103020", bytes(range(2, 30))])
@pytest.mark.parametrize("echo", [True, False])
def test_junk_before_every_reply_does_not_hide_whether_the_line_echoes(protocol, junk, echo):
    rig = Rig(protocol, Generic(1), echo=echo)
    rig.fault = faults.junk(before=junk)
    assert [rig.finish(rig.write(address, 1, 5)) for address in (1, 9)] == [None, 0x0B]


def test_one_garbled_echo_does_not_pass_for_none():
    rig = rig_for("rtu")
    rig.fault = once(faults.junk(before=bytes(range(2, 10))))
    assert rig.finish(rig.read(1, 1)) == [1001]
    rig.echo = True
    assert rig.finish(rig.write(9, 1, 5)) == 0x0B


def test_once_the_echo_is_known_a_write_goes_alone():
    rig = rig_for("rtu", echo=True)
    assert [rig.finish(rig.read(1, 1)), rig.finish(rig.write(1, 1, 5))] == [[1001], None]
    assert len(rig.sent) == 2


def test_the_silence_of_a_deaf_adapter_does_not_hide_its_echo_for_good():
    rig = rig_for("rtu")
    rig.finish(rig.read(8, 1))
    rig.run(5)
    rig.echo = True
    assert rig.finish(rig.write(9, 1, 5)) == 0x0B


def test_silence_does_not_unlearn_an_echo():
    rig = rig_for("rtu", echo=True)
    rig.finish(rig.read(1, 1))
    rig.echo = False
    rig.finish(rig.read(8, 1))
    rig.echo = True
    assert rig.finish(rig.write(9, 1, 5)) == 0x0B


@pytest.mark.parametrize("protocol", ["rtu", "ascii"])
@pytest.mark.parametrize("neighbour_was_heard", [True, False])
def test_a_device_that_answers_with_the_whole_request_does_not_pass_for_an_echo(
    protocol, neighbour_was_heard
):
    rig = rig_for(protocol)
    if neighbour_was_heard:
        rig.finish(rig.read(2, 1))
    for value in range(2):
        rig.fault = once(lambda request, _: [(0, request)])
        assert rig.finish(rig.submit(1, f"10 0001 0001 02 000{value}")) == 0x0B
        assert rig.finish(rig.write(2, 1, value)) is None


def test_an_adapter_that_hands_over_32_bytes_at_a_time_does_not_time_out_a_prompt_device():
    rig = Rig("rtu", Generic(1), timeout=0.02, retries=0)
    rig.ch340 = True
    assert rig.finish(rig.read(1, 0, 60)) == list(range(1000, 1060))


def test_a_write_does_not_go_between_the_32_byte_bursts_of_a_late_reply():
    rig = rig_for("rtu", retries=0)
    rig.finish(rig.read(2, 1))
    rig.ch340, rig.fault = True, once(late(1.3 * TIMEOUT))
    lost_read = rig.read(1, 0, 60)
    rig.finish(lost_read)
    reply_begins = lost_read.started_at + 8 * CHAR + 0.002 + 1.3 * TIMEOUT
    rig.run(reply_begins + 33 * CHAR - rig.now)
    write = rig.write(2, 1, 5)
    assert rig.finish(write) is None
    assert write.started_at > reply_begins + 125 * CHAR


def test_data_that_holds_the_request_is_no_echo():
    words = (0x0103, 0x0000, 0x0005, 0x85C9, 0)
    rig = Rig("rtu", Generic(1, holding=dict(enumerate(words))))
    assert rig.finish(rig.read(1, 0, 5)) == list(words)
    assert rig.finish(rig.write(1, 4, 1)) is None


@every_protocol
@pytest.mark.parametrize("echo", [False, True])
def test_a_bad_line_never_gives_a_wrong_value(protocol, echo):
    rig, rng = rig_for(protocol, echo=echo), Random(7)

    def anywhere_in_the_guard(_, reply):
        return [(rng.uniform(1.0, 1.8) * TIMEOUT, reply)]

    kinds = [lost, anywhere_in_the_guard, faults.doubled, faults.cut, faults.flipped(rng)]
    rig.fault = faults.sometimes(rng, 0.1, [*kinds, faults.junk(b"\0\x17", b"\xff")])
    wanted = [(address, register) for address in (1, 2) for register in (1, 2, 3)]
    clients = {key: rig.keep(lambda key=key, **options: rig.read(*key, **options)) for key in wanted}
    rig.run(120)
    for (address, register), jobs in clients.items():
        assert {str(outcome(job)) for job in jobs} <= {"11", f"[{1000 * address + register}]"}
        assert answered(jobs) > 0.8 * len(jobs) > 100


@pytest.mark.parametrize(("pause", "result"), [(0.95, [1001]), (1.2, 0x0B)])
def test_an_ascii_reply_may_pause_for_a_second(pause, result):
    rig = rig_for("ascii", retries=0)
    rig.fault = once(faults.bursts(6, pause))
    assert rig.finish(rig.read(1, 1)) == result
