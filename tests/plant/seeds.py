"""From a seed to a plant, its run, and the verdict. `python -m tests.plant.seeds 17` replays seed 17."""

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
