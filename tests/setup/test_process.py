"""The command, the unit, and what the service knows of set-up."""

import errno
import re
import socket
import subprocess
import sys

import pytest

from bridge.control import ControlError, ask, server
from bridge.setup import machine
from bridge.setup.link import Link
from tests.harness import PATIENCE, ROOT, eventually, free_port, modbridge, need

UNIT = ROOT / "systemd/modbridge-setup.service"
SETTINGS = dict(re.findall(r"^(\w+)=(.*)", UNIT.read_text(), re.MULTILINE))


def test_systemd_accepts_the_unit_and_its_exposure_is_at_most_2(tmp_path):
    unit, analyze = tmp_path / UNIT.name, need("systemd-analyze")
    unit.write_text(UNIT.read_text().replace("/opt/modbridge/current/bin/modbridge", sys.executable))
    for arguments in (["verify", "--recursive-errors=no"], ["security", "--offline=true", "--threshold=20"]):
        result = subprocess.run([analyze, *arguments, unit], capture_output=True, text=True)
        assert (result.returncode, UNIT.name in result.stderr) == (0, False), result.stdout + result.stderr


def test_the_unit_has_the_user_that_the_service_trusts_and_never_runs_a_service():
    assert (SETTINGS["User"], SETTINGS["ReadWritePaths"]) == (server.SETUP_USER, "/etc/modbridge")
    assert {"--no-service", "0.0.0.0:8503"} <= set(SETTINGS["ExecStart"].split())
    assert not {"DeviceAllow", "PrivateDevices", "ProtectClock", "PrivateNetwork"} & SETTINGS.keys()


def test_the_gateways_addresses_are_found_without_netlink_which_the_unit_forbids(monkeypatch):
    def refuse():
        raise OSError(errno.EAFNOSUPPORT, "Address family not supported by protocol")

    assert "AF_NETLINK" not in SETTINGS["RestrictAddressFamilies"]
    monkeypatch.setattr(socket, "if_nameindex", refuse)
    assert ("127.0.0.1", "lo") in machine._addresses()


def test_a_second_setup_for_one_site_is_refused(shop):
    result = modbridge("setup", shop.path)
    assert (result.returncode, "another set-up is running" in result.stderr) == (1, True)


def test_only_a_trusted_user_can_pass_for_setup(bridge, monkeypatch, cleanup):
    running = bridge('[bus.a]\nport = "/dev/ttyS90"\n')
    control = server.Control(running.service)
    running.call(control.start())
    cleanup.callback(lambda: running.call(control.stop()))
    note = {"as": "setup", "command": "note", "event": "hello", "detail": ""}
    assert ask(running.path, note) == {}
    monkeypatch.setattr(server, "is_trusted", lambda uid: False)
    with pytest.raises(ControlError, match="only root"):
        ask(running.path, note)
    assert len(running.events("hello")) == 1


def test_a_service_loads_nothing_of_setup_even_while_setup_uses_it(draft):
    site = draft.folder.site
    site.write_text(site.read_text().replace(":5020", f":{free_port()}"))
    code = "import atexit, sys, bridge.cli; atexit.register(lambda: print(*sys.modules)); bridge.cli.main()"
    line = [sys.executable, "-c", code, "run", site]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as service:
        try:
            link = Link(site, may_run=False, simulate=False)
            eventually(lambda: service.poll() is not None or link.is_running(), 4 * PATIENCE)
            assert link.status().report["buses"]
            assert link.ask(command="plan", draft=str(draft.new))["serious"] == []
            assert link.take_up(force=False).is_served
        finally:
            service.terminate()
        loaded = set(service.stdout.read().split())
    assert "bridge.control.setup" in loaded
    assert not {"bridge.setup", "tomlkit", "jinja2", "python_multipart", "starlette", "markdown_it"} & loaded
