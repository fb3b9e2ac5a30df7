"""What is done to the gateway. Each step checks that it had its effect, and the judge checks the promises."""

import json
import re
import struct
import time
from contextlib import closing
from itertools import pairwise

from playwright.sync_api import expect

from checks.gateway.browser import technician, wait_for_setup
from checks.gateway.judge import SITE
from checks.gateway.machine import wait_for
from checks.gateway.plant import PROGRAM, is_running
from checks.gateway.rig import DONE, MIXTURE
from tests.harness import Client

SITE_FILE = "/etc/modbridge/site.toml"
INSTALL = "dpkg --install /mnt/modbridge.deb"


def _one_time_code(text):
    codes = re.findall(r"One-time code: (\S+)", text)
    assert codes, f"No one-time code was printed:\n{text}"
    return codes[-1]


def _memory(machine, unit):
    status = machine.run(f"cat /proc/{machine.unit(unit, 'MainPID')}/status")
    return f"{int(re.search(r'VmRSS:.*?([0-9]+) kB', status)[1]) / 1024:.0f} MiB"


def _start_time(machine):
    keys = ("InactiveExitTimestampMonotonic", "ActiveEnterTimestampMonotonic")
    begun, ready = (int(machine.unit("modbridge", key)) for key in keys)
    return f"{(ready - begun) / 1e6:.1f} s"


def _times_and_names(events):
    return {(event["time"], event["event"]) for event in map(json.loads, events)}


def _renamed(machine):
    """The site file as it is, and with another name for the recipe's map. The change moves no address."""
    old = machine.run(f"cat {SITE_FILE}")
    return old, old.replace('name = "program', 'name = "program+')


def _power_cycle(rig, figure=None):
    """The power may be off already."""
    rig.machine.cut_power()
    begun = time.monotonic()
    rig.machine.power_on()
    rig.wait_for_scan("good values", lambda scan: all(map(scan.is_good, scan.inputs)))
    if figure:
        rig.figures[figure] = f"{time.monotonic() - begun:.0f} s"


def install(rig):
    """Install the package, with no network."""
    machine = rig.machine
    assert machine.run("dpkg --print-architecture; ip route show default").split() == ["armhf"]
    begun = time.monotonic()
    printed = machine.run(INSTALL, patience=1800)
    rig.figures["Installing the package"] = f"{time.monotonic() - begun:.0f} s"
    machine.run("systemctl is-active modbridge; systemctl is-active modbridge-setup")
    machine.run("systemctl is-enabled modbridge; systemctl is-enabled modbridge-setup")
    # The next step takes the code from the journal, since it may follow a restart.
    machine.save("installed")
    _one_time_code(printed)
    assert "https://10.0.2.15:8503" in printed, f"Set-up's address was not printed:\n{printed}"


def set_up(rig):
    """In the browser, scan the ovens and read one. Then paste the whole site into the editor."""
    machine, oven = rig.machine, rig.plant.ovens[1]
    wait_for_setup(machine)
    code = _one_time_code(machine.run("journalctl --boot --output cat --unit modbridge-setup"))
    with technician(machine, code) as person:
        page = person.page
        for port in re.findall(r'port = "(.*)"', SITE):
            person.sees(port)
        page.locator("article", has_text="OVENS").get_by_role("link", name="Scan for devices").click()
        page.get_by_label("Protocol").select_option("aibus")
        page.get_by_label("Wait the whole timeout").check()
        person.fill(baud="9600", addresses="1-4")
        person.press("Start the scan")
        person.sees("at addresses 1, 2, 3")
        person.fill(bus="ovens", name__0="oven", listen="0.0.0.0:502")
        person.press("Add to the site")
        person.press("Apply")
        row = page.locator("tr", has_text="oven.2 pv")
        expect(row.locator("[data-point]")).to_have_text(re.compile(r"\d\.\d"))
        unit, address = (int(cell.inner_text()) for cell in row.locator("td").all()[2:4])
        with closing(Client(machine.modbus_port)) as client:
            (value,) = struct.unpack(">f", struct.pack(">2H", *client.read(unit, address, 2)))
        assert round(10 * value) in [held.measured for held in oven.held], f"The page's address has {value}."

        person.edit_site(SITE)
        person.sees("No mistakes")
        person.apply()
        rig.figures["Memory of set-up"] = _memory(machine, "modbridge-setup")
    assert machine.run(f"cat {SITE_FILE}") == SITE
    machine.save("set-up")


def run(rig):
    """Run the plant with no fault, send a recipe, and restart the service."""
    rig.run_recipe()
    rig.let_levels_change()
    rig.figures["Memory of the service"] = _memory(rig.machine, "modbridge")
    with rig.outage():
        rig.machine.run("systemctl restart modbridge")
    rig.figures["Start of the service"] = _start_time(rig.machine)
    assert not any(map(is_running, rig.plant.pumps)), "The failsafe did not stop the pumps."


def unplug(rig):
    """Pull the fans' adapter out, and put it back."""
    with rig.outage(rig.plant.fans, "Good values after plugging in"):
        adapter = rig.machine.unplug(2)
        rig.wait_for_failure(rig.plant.fans)
        rig.let_levels_change()
        rig.machine.plug(2, *adapter)


def swap(rig):
    """Swap the adapters of the fans and the pumps, so that each has the other's socket and ttyUSB name."""
    machine = rig.machine

    def name_of(adapter):
        return machine.run(f"readlink /dev/serial/by-id/*_{adapter[0]}-* || true").strip()

    with rig.outage(rig.plant.drives):
        before = machine.run("readlink /dev/serial/by-id/*")
        adapters = {3: machine.unplug(2), 2: machine.unplug(3)}
        rig.wait_for_failure(rig.plant.drives)
        # The ttyUSB names, in the order of the serial numbers: FANS, OVENS, PUMPS.
        fans, _, pumps = before.split()
        # Linux gives the lowest free name to whichever comes first.
        first = "PUMPS" if fans < pumps else "FANS"
        for usb_socket, adapter in sorted(adapters.items(), key=lambda item: item[1][0] != first):
            machine.plug(usb_socket, *adapter)
            wait_for("the adapter's name", lambda adapter=adapter: name_of(adapter))
    after = machine.run("readlink /dev/serial/by-id/*").split()
    assert (after[0], after[2]) == (pumps, fans), f"The names did not swap: {before.split()}, then {after}."


def hang(rig):
    """Stop the service's process, and leave it to systemd's watchdog."""
    machine = rig.machine
    pid = machine.unit("modbridge", "MainPID")

    def has_restarted():
        # Each question takes the guest's time from the start that is being measured.
        time.sleep(10)
        return machine.unit("modbridge", "MainPID") not in ("0", pid)

    with rig.outage():
        machine.run(f"kill -STOP {pid}")
        begun = time.monotonic()
        wait_for("a new process", has_restarted)
        rig.wait_for_scan("an answer", lambda scan: True)
        rig.figures["Answers after a hang begins"] = f"{time.monotonic() - begun:.0f} s"
    assert "Watchdog timeout" in machine.run("journalctl --boot --output cat --unit modbridge")


def cut_recipe(rig):
    """Cut the power when the furnace has taken half of a recipe."""
    machine, furnace = rig.machine, rig.plant.furnace
    rig.run_recipe()
    old, taken = furnace.program, []

    def cut_at_the_fourth_value(write):
        taken.append(write.register in PROGRAM)
        if sum(taken) == 4:
            furnace.on_write = lambda write: None
            machine.cut_power()

    with rig.outage():
        furnace.on_write = cut_at_the_fourth_value
        new = rig.send_recipe()
        wait_for("the power cut", lambda: not machine.is_on, 60)
        _power_cycle(rig, "Good values after power comes back")
    rig.let_levels_change()
    assert furnace.program not in (old, new), "The cut left no mixture."
    assert (state := rig.recipe_state()) == MIXTURE, f"The HMI is told state {state} of a mixture."
    assert not is_running(furnace), "The furnace runs on a mixture."
    rig.run_recipe()


def cut_apply(rig):
    """Cut the power in Apply: once the new site file is renamed, and once that is flushed to the disk."""
    machine = rig.machine
    for moment in ("renamed", "flushed"):
        old, new = _renamed(machine)
        with technician(machine) as person:
            person.edit_site(new)
            person.sees("No mistakes")
            person.look_over()
            machine.start(f"python3 /mnt/cut_power.py {moment}")
            machine.run("until [ -e /run/watching ]; do sleep 1; done")
            with rig.outage():
                person.press("Apply")
                wait_for("the power cut", lambda: not machine.is_on)
                _power_cycle(rig)
        found = machine.run(f"cat {SITE_FILE}")
        assert found in (old, new), f"The site file is neither the old one nor the new one:\n{found}"
        assert found == new or moment == "renamed", "The site file was flushed, and yet it is lost."
        rig.figures[f"Site file after a cut when it was {moment}"] = "old" if found == old else "new"
        with technician(machine) as person:
            if found == old:
                # The draft has kept the change.
                person.apply()
            person.page.goto("/changes")
            person.sees("Nothing waits")
        assert machine.run(f"cat {SITE_FILE}") == new


def fill_disk(rig):
    """Fill the disk. Try Apply, a recipe and a Run, and cut the power. Then make room."""
    machine, furnace = rig.machine, rig.plant.furnace
    old, new = _renamed(machine)
    # The state file's last word on these drives will be Stop, which is out of date once the disk is full.
    rig.command(rig.parked, 0)
    with technician(machine) as person:
        person.edit_site(new)
        person.sees("No mistakes")
        person.look_over()
        machine.run("sync; mkdir /filling; fallocate --length 2G /filling/bulk || true")
        # As root, so that the blocks which are kept for root go too.
        machine.run("n=0; while head --bytes 4096 /dev/zero >/filling/$n; do n=$((n + 1)); done; sync")
        assert machine.run("stat --file-system --format %a /").strip() == "0"
        person.press("Apply")
        person.sees("The site is unchanged")
    assert machine.run(f"cat {SITE_FILE}") == old

    rig.command(rig.parked, 1)
    for drive in rig.parked:
        drive.stop_at_the_panel()
    before = furnace.program, is_running(furnace)
    rig.send_recipe()
    rig.let_levels_change()
    assert (furnace.program, is_running(furnace)) == before, "A recipe went out with no mark on the disk."
    assert rig.recipe_state() != DONE, "The HMI is told that a refused recipe is done."

    with rig.outage():
        _power_cycle(rig, "Good values after power comes back, with a full disk")
    assert machine.run("stat --file-system --format %a /").strip() == "0", "The start has made room."
    rig.let_levels_change()
    machine.run("rm -r /filling")
    with technician(machine) as person:
        person.apply()
    assert machine.run(f"cat {SITE_FILE}") == new
    rig.run_recipe()


def control(rig):
    """Do what the bridge cannot know of, and see the judge find each of the four promises broken."""
    machine = rig.machine
    earlier = rig.new_breaches()
    assert not earlier, earlier

    def breaks(*promises):
        found = set()

        def has_found_all():
            time.sleep(2)
            found.update(each.promise for each in rig.new_breaches())
            return found >= set(promises)

        wait_for(f"the judge to find promises {promises} broken", has_found_all, 120)

    # With its state file gone, the bridge takes a standing Run for a new one.
    with rig.outage():
        machine.run("systemctl stop modbridge; rm /var/lib/modbridge/state.json; systemctl start modbridge")
    breaks(4)
    # The judge is told of no outage.
    (first, first_line), (second, second_line) = machine.unplug(2), machine.unplug(3)
    breaks(3)
    # The cables are crossed behind the adapters.
    machine.plug(2, first, second_line)
    machine.plug(3, second, first_line)
    breaks(1, 2)


def install_old(rig):
    """Install release 0.2.0 with its install.sh."""
    rig.machine.run("/mnt/old/install.sh --wheels /mnt/wheels", patience=1800)
    rig.machine.save("old")


def upgrade(rig):
    """Install the package over 0.2.0, while the PLC holds Run for drives stopped at their panels."""
    machine = rig.machine
    machine.run(f"systemctl stop modbridge; cp /mnt/site.toml {SITE_FILE}; systemctl start modbridge")
    assert "0.2.0" in machine.run("modbridge --version")
    # Before the clients come: the unit of 0.2.0 has no priority, so a command would hold the service up.
    events = f"modbridge events {SITE_FILE} --json"
    history = machine.run(events).splitlines()
    old_pid = machine.unit("modbridge", "MainPID")
    rig.start_clients()
    rig.run_recipe()
    with rig.outage():
        begun = time.monotonic()
        printed = machine.run(INSTALL, patience=1800)
    answered = [scan.ended for scan in rig.plc.scans if scan.inputs and scan.ended and scan.ended > begun]
    rig.figures["Longest silence in the upgrade"] = f"{max(b - a for a, b in pairwise(answered)):.0f} s"
    _one_time_code(printed)
    assert "/opt/" not in machine.unit("modbridge", "ExecStart"), "The unit still names the old copy."
    assert machine.unit("modbridge", "MainPID") != old_pid, "The old copy still runs."
    assert "0.2.0" not in machine.run("modbridge --version")
    assert machine.run(f"cat {SITE_FILE}") == SITE
    now = machine.run(events).splitlines()
    assert history, "The old release has kept no events, so none could be lost."
    assert _times_and_names(history) <= _times_and_names(now), "Events were lost from the history."
    rig.let_levels_change()
    # The first start was told to doubt standing commands. This one must know them by itself.
    with rig.outage():
        machine.run("systemctl restart modbridge")
