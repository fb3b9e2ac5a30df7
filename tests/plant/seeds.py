"""From a seed to a plant, its run, and the verdict. `python -m tests.plant.seeds 17` replays seed 17.

An even seed makes a general plant:

    lines      One to three: RTU, ASCII, AIBUS, or an XJ500 with its controllers. Now and then one more, with
               a custom protocol whose replies name neither sender nor register. Frames that overlap destroy
               each other.
    ports      A plain adapter, one that echoes, one that hands over 32 bytes at a time, or a converter up to
               25 ms away.
    clients    A PLC that writes on every scan and sometimes falls silent, an HMI that polls a map, and
               readers and writers that pipeline, time out and reconnect.
    listeners  A serial master in RTU or ASCII, with a real slave, noise, echo and a port that is unplugged.
               A UDP client whose writes arrive again.
    faults     Devices go off and come back, alone or many at once, or are busy. Replies are lost, late,
               doubled or damaged. An XJ500 drops out of transparent mode. A port is unplugged, or a link
               drops and hands its undelivered reply to the next connection. The process or its event loop
               stalls. Reloads restart a bus or remove a device, and the bridge is stopped amid all this.

An odd seed makes a machine shop: two or three machines on one line, with the same faults.

    clients    See `features/machines.py`. Each comes through `[server]` or a TCP listener, which may echo.
               Failsafes write the command word too.
    MQTT       In two shops of five, commands also come through a broker that stalls or restarts. One that is
               old or retained must start nothing.
    reloads    They rename a device or a bus, respell or reopen the port, lengthen a recipe, and move or swap
               outputs, also by force.
    crashes    With and without `[state]`, on a quick or a slow disk, and with a changed site file.

To add a feature, put a module in `features/`, and name it in one of the lists below. It must take all its
chance from `rng`. Its `RULES` take the run's `History` and yield violations: write them from the docs, not
from the code. Then add a deliberate break, and see that a seed fails.

To write a scenario by hand, see the example in `plant.py`, or `test_outage.py` and `test_scenarios.py`. For
commands, `scenes.py` builds a small shop: see `test_requests.py`.
"""

import sys
from random import Random

from tests.plant.features import (
    control,
    custom,
    equipment,
    listeners,
    machines,
    mqtt,
    outputs,
    ports,
    power,
    readers,
    recipes,
    reloads,
    replies,
    stalls,
    upheavals,
    writers,
)
from tests.plant.plant import Plant

# Each has `add(plant, rng)`, which adds its site tables, clients and faults, and `RULES`, which judge a run.
# A feature may build on those before it.
FEATURES = [
    equipment,
    custom,
    readers,
    writers,
    control,
    power,
    replies,
    ports,
    stalls,
    reloads,
    recipes,
    outputs,
    listeners,
]
# An odd seed makes a machine shop, whose features are these.
SHOP_FEATURES = [machines, mqtt, power, replies, ports, stalls, upheavals]
# Those that the tests run. In seed 96 a late reply could pass for the next one, and in 573 a reload mends
# a map under a standing Run.
CI_SEEDS = [*range(72), 96, 573]
# How much of the transcript a report shows before the first violation.
LEAD_UP = 6.0


def make_plant(seed):
    is_shop = seed % 2
    seconds = Random(seed).choice([12.0, 20.0, 30.0] if is_shop else [5.0, 8.0, 12.0, 22.0])
    plant = Plant(seconds)
    for feature in SHOP_FEATURES if is_shop else FEATURES:
        # Its own generator, so that a new feature does not change what the others draw.
        feature.add(plant, Random(f"{seed} {feature.__name__}"))
    return plant


def violations(history):
    """Every breach of the rules for its kind of plant, the earliest first."""
    features = SHOP_FEATURES if history.sayings else FEATURES
    return sorted(found for feature in features for rule in feature.RULES for found in rule(history))


def report(plant, found, whole=False):
    """The plant, its faults, the transcript up to the first violation, and the violations."""
    lines = []
    for line in plant.lines:
        adapter = line.adapter
        lines.append(
            f"{line.name}: {line.baud} baud, echo={adapter.echo}, packet={adapter.packet}, "
            f"latency={adapter.latency}: {', '.join(device.name for device in line.devices)}"
        )
    lines += [
        f"unit {t['unit']} at {t['at']}, poll {t['poll']}: {t['device']} {t['points']}"
        for t in plant.site["map"]
    ]
    if whole or not found:
        lines += plant.transcript()
    else:
        start = found[0].at - LEAD_UP
        lines += [line for line in plant.transcript(end=start) if " FAULT " in line]
        lines += plant.transcript(start, found[0].at + 0.1)
    return "\n".join([*lines, *(f"VIOLATION at {violation}" for violation in found[:10])])


if __name__ == "__main__":
    chosen = make_plant(int(sys.argv[1]))
    breaches = violations(chosen.run())
    print(report(chosen, breaches, whole=True))
    sys.exit(bool(breaches))
