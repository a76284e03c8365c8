"""Passwords, TLS and ACLs, with the Mosquitto files that are shipped."""

import contextlib
import getpass
import os
import subprocess

import psutil
import pytest
import trustme
from rtattitude.sim.simulation import Simulation

from rtattitude.config.settings import load_config
from rtattitude.formats.logs.reader import FlightLog
from tests.support.data import ROOT
from tests.support.flights import STAR_LISTS, scenario
from tests.support.live import (
    FLOAT,
    PATIENCE_S,
    Client,
    command,
    mosquitto,
    refusal,
    rtattitude,
    wait_for,
    wait_for_end,
    write_config,
)
from tests.support.ports import free_port

SHIPPED = ROOT / "configs/flight"
SECRET = 'corr"ect hörse\\'
USERS = ("service", "sensors", "monitor", "operator")


def as_user(name, password=SECRET):
    return os.environ | {"RTATTITUDE_USERNAME": name, "RTATTITUDE_PASSWORD": password}


def shipped(name, folder, changes):
    text = (SHIPPED / name).read_text().replace("/etc/mosquitto", str(folder))
    for old, new in changes.items():
        text = text.replace(old, str(new))
    return f"user {getpass.getuser()}\n{text}"


@pytest.fixture(scope="module")
def flight_broker(tmp_path_factory, needs_mosquitto):
    """Its folder, its plain port and its TLS port."""
    folder, plain, secure = tmp_path_factory.mktemp("broker"), free_port(), free_port()
    (folder / "certs").mkdir()
    authority = trustme.CA()
    authority.cert_pem.write_to_path(folder / "certs/ca.pem")
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(folder / "certs/gondola.pem")
    certificate.private_key_pem.write_to_path(folder / "certs/gondola.key")
    (folder / "acl").write_text((SHIPPED / "acl").read_text())
    (folder / "passwords").write_text("".join(f"{user}:{SECRET}\n" for user in USERS))
    subprocess.run(
        ["mosquitto_passwd", "-U", folder / "passwords"], check=True, capture_output=True
    )
    ports = {"listener 1883": f"listener {plain}", "listener 8883": f"listener {secure}"}
    with mosquitto(folder, secure, shipped("mosquitto.conf", folder, ports)):
        yield folder, plain, secure


def tls_config(folder, broker, host="127.0.0.1", trusts=True):
    (folder / "password").write_text(f"{SECRET}\r\n", "utf-8-sig")
    bus = f'url = "mqtts://{host}:{broker[2]}"\nusername = "service"\npassword_file = "password"\n'
    trust = f'ca_file = "{broker[0]}/certs/ca.pem"' if trusts else ""
    (folder / "tls.toml").write_text(f"{FLOAT}\n[bus]\n{bus}{trust}")
    return folder / "tls.toml"


def test_a_flight_over_tls_with_acls_and_a_bridge_to_the_ground(flight_broker, tmp_path):
    folder, plain, secure = flight_broker
    path, log, ground = tls_config(tmp_path, flight_broker), tmp_path / "a.mcap", free_port()
    flight = scenario("float", STAR_LISTS, duration_s=2.0)
    changes = {
        "listener 1883": f"listener {ground}",
        "gondola:8883": f"127.0.0.1:{secure}",
        "CHANGE-ME": SECRET,
    }
    topics = ("attitude", "status", "ack")
    with contextlib.ExitStack() as stack:
        running = stack.enter_context(command(tmp_path / "log", "run", path, "--record", log))
        stack.enter_context(mosquitto(tmp_path, ground, shipped("ground.conf", folder, changes)))
        monitor = stack.enter_context(Client(plain, topics, login=("monitor", SECRET)))
        below = stack.enter_context(Client(ground, topics, login=("monitor", SECRET)))
        sensors = stack.enter_context(
            Client(secure, login=("sensors", SECRET), ca_file=folder / "certs/ca.pem")
        )
        monitor.wait_until_ready(), below.wait_until_ready()
        for client in (monitor, below, sensors):
            client.send("command", {"id": "forbidden", "do": "reset"})
        sensors.play(Simulation(flight).messages(), speed=2)
        assert wait_for_end(below, flight).attitudes[-1]["mode"] == "tracking"

        assert (
            rtattitude("command", path, "reset", "--timeout", 1, env=as_user("monitor")).returncode
            == 1
        )
        assert not monitor.heard["ack"]
        url = f"mqtt://127.0.0.1:{ground}"
        assert (
            rtattitude("command", path, "reset", "--url", url, env=as_user("operator")).returncode
            == 0
        )
        assert monitor.status_when(lambda status: status["resets"], "the reset")["resets"] == 1
        assert SECRET not in " ".join(psutil.Process(running.pid).cmdline())
    recorded = FlightLog([log])
    stored = b"".join(each.payload for _, each in recorded.entries()) + log.read_bytes()
    assert recorded.config().bus.username == "service" and b"attitude" in stored
    assert b"ect h" not in stored + (tmp_path / "log").read_bytes()


@pytest.mark.parametrize(
    ("changes", "password", "cause"),
    [
        ({}, "wrong", "refused the user name or password"),
        ({"trusts": False}, SECRET, "certificate is not trusted"),
        ({"host": "localhost"}, SECRET, "certificate is not trusted"),
    ],
    ids=["password", "authority", "name"],
)
def test_a_refusal_names_its_cause(changes, password, cause, flight_broker, tmp_path):
    path = tls_config(tmp_path, flight_broker, **changes)
    with command(
        tmp_path / "log", "run", path, "--only", "status", env=as_user("service", password)
    ):
        wait_for(lambda: cause in (tmp_path / "log").read_text(), "the cause", PATIENCE_S)


def test_the_embedded_broker_takes_a_password(tmp_path):
    port = free_port()
    path = write_config(tmp_path, port, (ROOT / "configs/tracker.toml").read_text())
    with command(tmp_path / "log", "run", path, env=as_user("a.b")):
        with Client(port, login=("a.b", SECRET)) as client:
            client.wait_until_ready()
        done = rtattitude("command", path, "reset", env=as_user("a.b", "guess"))
        assert done.returncode == 2 and "password" in done.stderr


@pytest.mark.parametrize(
    ("bus", "cause"),
    [
        ('listen = "0.0.0.0"', "won't listen on 0.0.0.0 with no password"),
        ('url = "mqtt://me:hunter2@127.0.0.1"', "can't hold a login"),
        ('url = ["mqtt://me:hunter2@127.0.0.1"]', "bus.url"),
        ('password = "hunter2"', "Set bus.password_file"),
        ('username = "me"', "has no password"),
        ('username = "me"\npassword_file = "absent"', "No such file"),
        ('url = "mqtts://127.0.0.1"\nca_file = "a.toml"', "not in PEM form"),
    ],
)
def test_unsafe_or_incomplete_settings_are_refused_without_showing_a_secret(bus, cause, tmp_path):
    (tmp_path / "a.toml").write_text(f"{FLOAT}\n[bus]\n{bus}")
    said = refusal("run", tmp_path / "a.toml")
    assert cause in said and "hunter2" not in said


def test_the_shipped_config_loads():
    assert load_config(SHIPPED / "gondola.toml").checkpoint
