"""Faults that seeds have found, written out so that they stay tested when the seeds draw other plants."""

from random import Random

from tests.plant.features.replies import spoil_replies
from tests.plant.plant import Plant
from tests.plant.seeds import violations
from tests.plant.stations import Drive, Logger, Oven, Room

MAP, PLC = 255, "10.0.0.1"


def written_drives_that_die(seconds):
    """Eight drives are written. Seven then lose power, and the map is read before any value is read back."""
    plant = Plant(seconds)
    line = plant.add_line("rtu")
    drives = [plant.add_station(Drive, line) for _ in range(8)]
    for drive in drives:
        plant.add_to_map(MAP, drive, ["limit", "quality"], poll=10.0)

    def plc(connection):
        for drive in drives:
            connection.write(drive.unit, 12, [drive.new_value()])
        yield from connection.wait()
        plant.switch_off(drives[:-1], plant.world.now)
        yield 0.001
        connection.read(MAP, 0, 16)

    plant.add_client("plc", PLC, plc, start=2.0)
    return plant


def test_devices_that_die_before_their_read_back_fail_only_their_own_points():
    plant = written_drives_that_die(seconds=15)
    plant.site["server"]["request_timeout"] = "1s"
    plant.history.request_timeout = 1.0
    read = plant.run().requests[-1]
    assert read.code == 0
    assert read.answered_at - read.sent_at < 1.01
    assert set(read.values[1:14:2]) == {2}


def test_a_read_that_waits_for_a_read_back_at_a_stop_gets_no_old_value():
    history = written_drives_that_die(seconds=3).run()
    assert history.requests[-1].answered_at > history.stopping_at
    assert violations(history) == []


def test_a_stop_does_not_wait_for_rooms_whose_xj500_is_off():
    plant = Plant(seconds=6)
    line = plant.add_line("rtu")
    logger = plant.add_station(Logger, line)
    rooms = [plant.add_station(Room, line, gateway=logger) for _ in range(3)]
    for room in rooms:
        plant.add_failsafe(room, PLC, after=60)

    def plc(connection):
        for room in rooms:
            connection.write(room.unit, 768, [room.new_value()])
            yield from connection.wait()

    plant.add_client("plc", PLC, plc)
    # The last room has missed a reply, so the others' writes go before its own.
    spoil_replies(plant, rooms[-1:], "lost", 0, 5, rng=Random(0))
    plant.switch_off([logger], 5)
    history = plant.run()
    assert history.stopped_at - history.stopping_at < 10


def test_a_write_does_not_wait_for_the_dead_device_of_its_clients_earlier_map_read():
    plant = Plant(seconds=8)
    live, dead = (plant.add_station(Drive, plant.add_line("rtu")) for _ in range(2))
    for drive in (live, dead):
        plant.add_to_map(255, drive, ["reference", "quality"], poll=10.0)
    plant.switch_off([dead], start=2.05, end=8)

    def hmi(connection):
        connection.write(dead.unit, 11, [dead.new_value()])
        yield 0.06
        connection.read(255, 0, 4)
        connection.write(live.unit, 11, [live.new_value()])
        yield from connection.wait()

    plant.add_client("hmi", "10.0.0.2", hmi, 2.0)
    history = plant.run()
    _, read, write = history.requests
    assert (violations(history), write.code, write.answered_at < read.answered_at - 0.5) == ([], 0, True)
    assert read.values[0] == live.device.settings["reference"]


def test_a_range_check_on_a_full_line_does_not_keep_a_device_on_an_idle_one_waiting():
    plant = Plant(seconds=12)
    full = plant.add_line("rtu")
    oven = plant.add_station(Oven, full)
    drives = [plant.add_station(Drive, full, delay=0.05) for _ in range(3)]
    elsewhere = plant.add_station(Drive, plant.add_line("rtu"))
    for drive in drives:
        plant.add_to_map(MAP, drive, ["speed", "quality"], poll=0.1, stale_after=30.0)
    # Nothing polls the oven's decimals, so each write must ask for them before any device is written.
    plant.add_to_map(254, oven, ["setpoint:int16*10"])
    plant.add_to_map(254, elsewhere, ["reference"])

    def plc(connection):
        while True:
            # After a burst like this, its writes must give way to the polls.
            for drive in drives * 4:
                connection.write(drive.unit, 11, [drive.new_value()])
            yield from connection.wait()
            connection.write(254, 0, [oven.new_value(), elsewhere.new_value()])
            yield from connection.wait()

    plant.add_client("plc", PLC, plc, start=1.0)
    spanning = [request for request in plant.run().requests if request.unit == 254]
    waits = [take.at - asked.sent_at for asked, take in zip(spanning, elsewhere.device.takes, strict=False)]
    assert len(waits) > 3
    # The transaction that is on the wire, the check, and the write itself.
    assert max(waits) < 0.15
