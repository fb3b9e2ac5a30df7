"""A reload starts nothing, and stops only what it removes. On a virtual clock."""

import pytest

from bridge.fronts.listeners.all import Listeners
from bridge.history.site_history import SiteHistory
from bridge.space import Space
from tests.plant.features import upheavals
from tests.plant.features.machines import COMMAND, PROGRAM
from tests.plant.scenes import APPLY, HMI, OUTPUTS, PLC, RECIPE_STATE, RECIPES, WORD, Scene


def make_it_a_range(site):
    table = site["device"].pop("machine1")
    del site["device"]["machine2"]
    site["device"]["all"] = table | {"address": "1-2"}
    for each in site["map"]:
        each["device"] = "all.1"


def outputs(**keys):
    def edit(site):
        site["map"][0] |= keys

    return edit


def recipe(*points):
    def edit(site):
        site["map"][1]["points"] = list(points)

    return edit


def another_model(site):
    site["device"]["machine1"]["profile"] = site["device"]["machine1"]["profile"].replace(
        "machine.toml", "machine_2.toml"
    )


HARMLESS = [
    upheavals.rename_machines,
    upheavals.rename_bus,
    upheavals.respell_port,
    upheavals.reopen_port,
    make_it_a_range,
]


@pytest.mark.parametrize("edit", HARMLESS)
def test_a_harmless_reload_does_not_start_what_the_failsafe_has_stopped(edit):
    scene = Scene(10, failsafe=1)
    scene.scan(1, 2, 5000, 1)
    scene.scan(4, 10, 5000, 1)
    scene.reload(6, edit)
    assert scene.run().words() == [1, 0]


@pytest.mark.parametrize("edit", HARMLESS)
def test_a_harmless_reload_neither_trips_the_failsafe_nor_disarms_it(edit):
    scene = Scene(8, failsafe=1)
    scene.scan(1, 4, 5000, 1)
    scene.reload(3.95, edit)
    scene.run()
    assert (scene.words(), scene.words(since=4.9), scene.frequencies()) == ([1, 0], [0], [5000])


def test_a_renamed_device_keeps_its_events_and_its_trouble():
    scene = Scene(12)
    scene.write(1, PLC, 1, COMMAND, 1)
    scene.switch_off([scene.machine], 2, 9)
    scene.reload(7, upheavals.rename_machines)
    scene.reload(7.5, upheavals.rename_bus)
    events = scene.run().service.history.events()
    own = [(each.event, each.bus, each.interrupted) for each in events if each.device == "machine1x"]
    assert own == [
        ("write", None, False),
        ("device is offline", "rtu1x", False),
        ("device is back", "rtu1x", False),
    ]
    assert not [each for each in events if each.device == "machine1"]


@pytest.mark.parametrize(
    "edit",
    [
        outputs(points=["frequency:int16*10", "command"]),
        outputs(points=["p1", "command"]),
        outputs(points=["command", "frequency"]),
        outputs(points=["frequency:uint32"]),
        outputs(device="machine2"),
        outputs(mode="direct"),
        outputs(byte_order="low-first"),
    ],
)
def test_a_reload_is_refused_if_a_register_in_use_would_mean_something_else(edit):
    scene = Scene(5)
    scene.scan(1, 5, 1800, 1)
    scene.reload(3, edit)
    assert (scene.run(refusals=1).frequencies(), scene.words()) == ([1800], [1])


@pytest.mark.parametrize(("at", "refusals"), [(60.5, 1), (61.5, 0)])
def test_a_unit_is_in_use_for_a_minute_after_a_write(at, refusals):
    scene = Scene(62, poll="never")
    scene.write(1, HMI, 2, COMMAND, 0)
    scene.reload(at, lambda site: site["device"]["machine2"].update(address=9))
    assert scene.run(refusals=refusals).service.site.devices["machine2"].target.link.address == (
        2 if refusals else 9
    )


def test_by_force_a_standing_value_is_only_noted_until_it_changes():
    scene = Scene(8)
    scene.scan(1, 5, 1800, 1)
    scene.scan(5, 8, 1900, 1)
    scene.reload(3, outputs(device="machine2"), force=True)
    scene.run()
    assert (scene.frequencies(scene.other), scene.words(machine=scene.other)) == ([1900], [])


def test_by_force_a_standing_stop_is_sent():
    scene = Scene(5)
    scene.scan(1, 5, 1800, 0)
    scene.reload(3, outputs(device="machine2"), force=True)
    assert scene.run().words(machine=scene.other) == [0]


def test_a_standing_run_that_moves_with_its_point_starts_nothing():
    scene = Scene(8)
    scene.scan(1, 3, 100, 1)
    scene.press(2, 0)
    scene.reload(3, outputs(at=50))
    scene.scan(4, 8, 100, 1, at=50)
    assert (scene.run().words(), scene.frequencies()) == ([1], [100])


def test_a_map_that_comes_back_sends_its_levels_and_starts_nothing():
    scene = Scene(8)
    scene.scan(1, 4, 100, 0)
    scene.scan(4, 8, 200, 1)
    scene.reload(3, lambda site: site["map"].pop(0))
    scene.reload(6, lambda site: site["map"].insert(0, scene.site["map"][0]))
    assert (scene.run().words(), scene.frequencies()) == ([0], [100, 200])


@pytest.mark.parametrize(("while_away", "words"), [(1, [1]), (0, [1, 1])], ids=["standing", "changed"])
def test_a_run_in_the_first_scan_after_a_map_is_back_starts_only_if_it_is_a_change(while_away, words):
    scene = Scene(8)
    scene.scan(1, 4, 100, 1)
    scene.press(2, 0)
    scene.scan(4, 6, 100, while_away)
    scene.scan(6, 8, 100, 1)
    scene.reload(3, lambda site: site["map"].pop(0))
    scene.reload(5.95, lambda site: site["map"].insert(0, scene.site["map"][0]))
    assert scene.run().words() == words


def test_a_reload_just_before_the_one_that_mends_a_map_does_not_make_a_standing_run_count():
    scene = Scene(8)
    scene.scan(1, 4, 100, 0)
    scene.scan(4, 8, 100, 1)
    scene.reload(3, outputs(unit=OUTPUTS + 9))
    scene.reload(5.75, upheavals.rename_bus)
    scene.reload(5.95, outputs(unit=OUTPUTS))
    assert scene.run().words() == [0]


@pytest.mark.parametrize("refused", [(100, 0, 0), (0xFFFF, 0)], ids=["too long", "out of range"])
def test_a_stop_that_was_refused_before_the_run_does_not_make_that_run_count_again_after_a_reload(refused):
    scene = Scene(7)
    scene.site["map"][0]["points"][0] = "frequency:int16"
    scans = scene.scan(1, 2, *refused)
    scene.scan(2, 7, 100, 1)
    scene.press(3, 0)
    scene.reload(4, upheavals.rename_bus)
    scene.run()
    assert scans[-1][0].code in (2, 3)
    assert scene.words() == [1]


def test_a_new_bit_in_a_register_that_is_being_written_starts_nothing():
    scene = Scene(6)
    scene.site["map"][0] |= {"pack": True, "points": ["command.reset"]}
    scene.scan(1, 6, 0b10)
    scene.reload(3, outputs(points=["command.reset", "run"]))
    assert scene.run().words() == []


def test_a_draft_is_whole_after_a_reload_that_appends_a_point():
    scene = Scene(6)
    scene.write(1, HMI, RECIPES, 0, 7, 7)
    scene.reload(2, upheavals.append_a_point)
    scene.write(3, HMI, RECIPES, 2, 7, 7, 1)
    assert (scene.run().program, scene.words()) == ([7] * 4, [0, 1])


@pytest.mark.parametrize("mend", [(APPLY, 2), (0, 8, 8, 8, 8)], ids=["discarded", "written again"])
def test_a_draft_that_has_lost_a_part_is_not_applied_until_it_is_mended(mend):
    scene = Scene(9)
    scene.write(1, HMI, RECIPES, 0, 7, 7)
    scene.reload(2, recipe("speed", "p2", "p3", "p4", "apply", "write_state"))
    scene.reload(2.5, recipe("p1", "p2", "p3", "p4", "apply", "write_state"))
    refused = scene.write(3, HMI, RECIPES, 2, 7, 7, 1)
    scene.write(4, HMI, RECIPES, *mend)
    taken = scene.write(5, HMI, RECIPES, 2, 8, 8, 1)
    scene.run()
    assert (refused[0].code, taken[0].code, scene.words(), scene.words(since=5)) == (3, 0, [0, 1], [0, 1])
    assert len(scene.events("apply was refused")) == 1


def test_the_second_half_of_a_draft_is_not_applied_to_another_machine():
    scene = Scene(6)
    scene.write(1, HMI, RECIPES, 0, 7, 7)
    scene.reload(2, lambda site: site["map"][1].update(device="machine2"), force=True)
    applied = scene.write(3, HMI, RECIPES, 2, 7, 7, 1)
    assert (scene.run().history.commands, applied[0].code) == ([], 3)


def leave_a_mixture(scene):
    """The machine loses its power from the recipe's second value until 25 s."""

    def watch():
        if scene.machine.memory[PROGRAM[1]] == 7:
            scene.switch_off([scene.machine], scene.world.now, 25)
        else:
            scene.world.after(0.002, watch)

    scene.write(1, HMI, RECIPES, 0, 7, 7, 7, 7, 1)
    scene.world.at(1, watch)


def test_another_model_is_not_sent_the_leftovers_of_the_one_that_it_replaces():
    scene = Scene(40)
    leave_a_mixture(scene)
    before, after = scene.read(24, RECIPES, RECIPE_STATE), scene.read(27, RECIPES, RECIPE_STATE)
    scene.reload(26, another_model)
    scene.write(35, HMI, RECIPES, APPLY, 2)
    scene.write(36, HMI, RECIPES, 3, 9, 1)
    scene.run()
    assert (before[0].values, after[0].values, scene.program) == ((5,), (0,), [7, 7, 0, 9])
    assert not [
        each for each in scene.service.history.events() if each.kind == "mixture" and each.duration > 15
    ]


def test_another_model_is_sent_nothing_again_and_its_failsafe_is_armed():
    scene = Scene(8, failsafe=1)
    scene.scan(1, 4, 100, 1)
    scene.press(2, 0)
    scene.reload(3.95, another_model)
    assert (scene.run().words(), scene.words(since=4.9), scene.frequencies()) == ([1, 0], [0], [100])


def test_a_recipe_does_not_start_the_machine_that_a_reload_is_removing():
    scene = Scene(5)
    scene.write(1, HMI, RECIPES, 0, 7, 7, 7, 7, 1)
    scene.reload(1.1, lambda site: (site["device"].pop("machine1"), site["map"].clear()))
    assert (scene.run().program, scene.words()) == ([7] * 4, [0])


def test_a_reload_does_not_wait_for_the_recipe_of_a_device_that_it_leaves_alone():
    scene = Scene(20)
    scene.site["device"]["machine2"]["failsafe"] = {"client": PLC, "after": "1h", "write": {"run": 0}}
    leave_a_mixture(scene)
    scene.write(0.5, PLC, 2, COMMAND, 1)
    scene.reload(3, lambda site: site["device"].pop("machine2"), removes=[scene.other.device])
    scene.run()
    assert scene.words(machine=scene.other) == [1, 0]
    assert [each.end < 5 for each in scene.history.troubles if each.kind == "leaving"] == [True]


@pytest.mark.parametrize(
    ("owner", "step"),
    [
        (Listeners, "prepare"),
        (Space, "_add_maps"),
        (Listeners, "release"),
        (SiteHistory, "buses_retired"),
        (Listeners, "apply"),
        (Space, "_start"),
    ],
)
def test_a_bug_at_any_step_of_a_reload_leaves_the_old_site_running(owner, step, monkeypatch):
    def raise_once(*arguments):
        monkeypatch.undo()
        raise KeyError("a bug")

    def edit(site):
        upheavals.reopen_port(site)
        upheavals.rename_machines(site)
        site["device"]["machine2x"]["unit"] = 9
        monkeypatch.setattr(owner, step, raise_once)

    scene = Scene(12, failsafe=1)
    scene.scan(1, 6, 100, 1)
    scene.scan(6, 9, 200, 1)
    scene.reload(3, edit)
    read = scene.read(7, 2, COMMAND)
    scene.run(errors=1)
    assert (read[0].values, scene.frequencies(), scene.words(), scene.words(since=9.9)) == (
        (0,),
        [100, 200],
        [1, 0],
        [0],
    )
    assert list(scene.service.site.devices) == ["machine1", "machine2"]


@pytest.mark.parametrize("failsafe", [None, 5])
def test_a_stop_that_waits_reaches_a_device_that_is_being_removed(failsafe):
    def remove(site):
        site["map"] = []
        del site["device"]["machine1"]

    scene = Scene(8, failsafe=failsafe)
    scene.machine.instrument.delay = 0.15
    scene.scan(1, 2, 100, 1)
    scene.write(2.98, PLC, OUTPUTS, 0, 200)
    scene.write(2.99, PLC, OUTPUTS, WORD, 0)
    scene.reload(3, remove)
    assert scene.run().words()[:2] == [1, 0]
