"""Loads as files, and the service acquiring from them."""

import msgpack
import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from rtattitude.sim.simulation import Simulation

from rtattitude.config.settings import load_config
from rtattitude.errors import InputError
from rtattitude.formats.stored.checkpoint import read_checkpoint, write_checkpoint
from rtattitude.formats.stored.loads import command_fields, read_load
from tests.support.data import ROOT
from tests.support.flights import adding, config, feed, fly, message, scenario
from tests.support.hindsight import hindsight
from tests.support.live import Client, refusal, rtattitude, service
from tests.support.plans import (
    TRACKERS,
    apart_deg,
    held,
    load_order,
    plan,
    pointing_for,
)
from tests.support.ports import free_port

IPS = load_config("ips")
STORED = ROOT / "tests/formats/load-1.toml", ROOT / "tests/formats/load-1.txt"
# Fields in which each tracker has a star.
TRIPLETS = (2, 8, 10, 12, 20, 21)


def with_load(flight, off_deg=0.5, settings=None, at_s=0.0, turn=None, **changes):
    order = load_order(pointing_for(flight, off_deg, turn), **changes)
    return fly(flight, settings, adding((at_s, order)))


@pytest.mark.parametrize("seed", TRIPLETS)
def test_three_trackers_with_a_star_each_acquire_with_the_attitude_half_a_degree_off(seed):
    flight = held(seed, duration_s=8.0)
    assert not fly(flight).attitudes
    flown = with_load(flight)
    assert flown.acks[0]["ok"] and flown.t_s[0] < 2 and flown.sigmas_off.max() < 4
    assert flown.attitudes[-1]["mode"] == "tracking" and flown.attitudes[-1]["resets"] == 0
    assert (flown.rms_arcsec(2.0) < (60, 8, 8)).all()


@pytest.mark.parametrize("turn", np.eye(3).tolist())
def test_so_they_do_with_a_roll_of_two_sigmas_or_a_star_near_the_edge(turn):
    flown = with_load(held(12, duration_s=4.0), 1.0 if turn[0] else 0.5, turn=np.array(turn))
    assert flown.attitudes[-1]["mode"] == "tracking" and flown.sigmas_off.max() < 4


def test_on_the_ground_with_no_gyro_and_from_frames():
    low = {"height_m": 0.0, "temperature_c": 10.0, "el_deg": 30.0}
    frames = {"output": "frames", "zero_point_e_s": 6e4, "hot_pixel_share": 0.0}
    flight = held(
        8, 4.0, None, flight=low, gyros={"imu": None}, cameras=dict.fromkeys(TRACKERS, frames)
    )
    settings, order = config("ips", gyros={"imu": None}), load_order(pointing_for(flight, 0.5))
    flown = fly(flight, settings, adding((0.0, order)))
    assert flown.attitudes[-1]["mode"] == "stars_only" and flown.sigmas_off.max() < 4
    assert any(flown.counts(f"stars/{name}").get("solved_from_load") for name in TRACKERS)


def test_trackers_that_expose_at_their_own_times_while_it_turns():
    rates = {name: {"rate_hz": rate} for name, rate in zip(TRACKERS, (1.0, 1.3, 0.9), strict=True)}
    legs = [{"kind": "spin", "rate_deg_s": 0.02, "duration_s": 60.0}]
    flown = with_load(held(21, 8.0, cameras=rates, flight={"legs": legs}), at_s=2.0)
    assert flown.attitudes[-1]["mode"] == "tracking" and flown.sigmas_off.max() < 4


def test_a_load_replaces_a_wrong_attitude_that_was_given_by_hand():
    flight = held(20, duration_s=6.0)
    given = message("command", do="set_attitude", ra_deg=10, dec_deg=10, roll_deg=0)
    orders = adding((0.1, given), (2.0, load_order(pointing_for(flight, 0.5))))
    flown = fly(flight, tamper=orders)
    assert flown.attitudes[-1]["resets"] == 1 and flown.rms_arcsec(4.0).max() < 60
    assert flown.longest_wrong_s() == 0


def test_a_load_that_the_filter_contradicts_needs_the_odds_of_a_blind_solve():
    """The gyro misses a jump from one field to another, so here it is the filter that is wrong."""

    def jumping(most_stars):
        here, there = held(20, 3.0), held(21, 14.0, most_stars)
        after = (each for each in Simulation(there).messages() if each[0] > 3.1)
        first, second = (
            load_order(pointing_for(each, 0.5), id=each.seed) for each in (here, there)
        )
        timed = adding((0.0, first), (3.0, second), *after)(Simulation(here).messages())
        return fly(there, tamper=lambda _: (each for each in timed if "gps" not in each[1].topic))

    assert jumping(1).attitudes[-1]["mode"] == "coasting"
    assert jumping(2).attitudes[-1]["mode"] == "tracking"


@pytest.mark.parametrize("seed", TRIPLETS[:3])
def test_a_load_for_another_place_or_roll_gives_no_answer(seed):
    flight = held(seed, duration_s=3.0)
    assert not with_load(flight, 8.0).attitudes
    assert not with_load(flight, 25.0, turn=np.array([1.0, 0, 0])).attitudes


def test_unload_and_loads_that_do_not_fit_the_rig():
    flight = held(20, duration_s=2.0)
    order = load_order(pointing_for(flight, 0.5))
    flown = fly(flight, tamper=adding((0.0, order), (0.1, message("command", do="unload"))))
    assert flown.acks[1]["text"] == "the load is dropped" and not flown.attitudes

    stars = msgpack.unpackb(order.payload)["stars"]
    (ack,) = with_load(held(20, 0.2), stars=[*stars, stars[0] | {"dec_deg": 1.5}]).acks
    assert ack["ok"] and "none is in cameras.boresight at" in ack["text"]
    for changes, cause in (
        ({"stars": [star | {"ra_deg": star["ra_deg"] + 0.7} for star in stars]}, "its equinox"),
        ({"stars": [stars[0] | {"camera": "main"}]}, "cameras.main, which the config lacks"),
        ({"instrument": "hst"}, "has no instruments.hst"),
        ({"stars": []}, "stars"),
    ):
        (ack,) = with_load(held(20, duration_s=0.2), **changes).acks
        assert not ack["ok"] and cause in ack["text"]


def test_a_flight_that_was_acquired_from_a_load_is_reconstructed(tmp_path):
    flight = held(21, duration_s=20.0)
    flown = with_load(flight)
    live = [
        (t_s, message("attitude", **each))
        for t_s, each in zip(flown.arrivals_s, flown.attitudes, strict=True)
    ]
    run = hindsight(tmp_path, flight, tamper=adding(*live))
    assert (run.rms_arcsec(3.0) < (40, 5, 5)).all() and run.sigmas_off.max() < 4
    assert run.sigmas_arcsec[-100].max() < 60


def test_by_command_through_a_broker_from_the_text_form_in_b1950(tmp_path):
    port, load = free_port(), tmp_path / "load.txt"
    assert not fly(scenario("ips", duration_s=20.0)).attitudes
    aim = "--target=M 31 11.2 41.6", "--target=Crab 83.6 22.0", "--roll=84"
    assert plan("stars", "ips", *aim, "-o", load, "--load-equinox=B1950")[0] == 0
    flight = Simulation(scenario("ips", duration_s=4.0))
    with service(tmp_path, port, (ROOT / "configs/ips.toml").read_text()), Client(port) as client:
        client.wait_until_ready()
        done = rtattitude("command", tmp_path / "config.toml", "load", load, "objective=M 31")
        assert done.returncode == 0 and "of the load for M 31 will be looked for" in done.stdout
        client.play(flight.messages(), speed=3.0)
        last = client.latest_when("attitude", lambda each: each["mode"] == "tracking", "a lock")
    assert apart_deg(last, {"ra_deg": 10.685, "dec_deg": 41.269}) < 0.03


@pytest.mark.parametrize(
    ("name", "frame"), [("B1950", FK4(obstime="J2026.7")), ("J2030", FK5(equinox="J2030"))]
)
@pytest.mark.parametrize("suffix", ["toml", "txt"])
def test_a_load_at_another_equinox_agrees_with_astropy_and_reads_back(
    tmp_path, name, frame, suffix
):
    aim = '--target=é "x" 83.6 22.0', "--instrument=hut"
    plan("stars", "ips", *aim, "-o", plain := tmp_path / "plain.toml")
    plan("stars", "ips", *aim, "-o", moved := tmp_path / f"moved.{suffix}", "--load-equinox", name)
    (icrs,), (other,) = (read_load(path, IPS).objectives for path in (plain, moved))
    for one, two in zip([icrs, *icrs.stars], [other, *other.stars], strict=True):
        expected = SkyCoord(one.ra_deg, one.dec_deg, unit="deg").transform_to(frame)
        assert (two.ra_deg, two.dec_deg) == pytest.approx(
            (expected.ra.deg, expected.dec.deg), abs=2e-5
        )

    direct, back = (command_fields(path, None, IPS) for path in (plain, moved))
    for one, two in zip(direct.pop("stars"), back.pop("stars"), strict=True):
        assert apart_deg(one, two) < 1e-5 and two["counts_s"] == pytest.approx(
            one["counts_s"], abs=2
        )
    assert back == pytest.approx(direct, abs=1e-5)


@pytest.mark.parametrize("path", STORED)
def test_stored_loads_open(path):
    first, second = read_load(path, IPS).objectives
    assert (first.name, first.mode, second.name) == ("M 31", "idop", "Crab")
    fields = command_fields(path, "M 31", IPS)
    assert (fields["ra_deg"], fields["roll_deg"]) == pytest.approx((11.2, 84.0), abs=1e-5)
    assert {star["camera"] for star in fields["stars"]} == set(TRACKERS)


@pytest.mark.parametrize(
    ("path", "old", "new", "cause"),
    [
        (STORED[0], "version = 1", "version = 2", "this release reads 1"),
        (STORED[1], "version = 1", "version = 2", "this release reads 1"),
        (STORED[0], '"ICRS"', '"galactic"', "not an equinox"),
        (STORED[1], "ATT(3)            =  ", "ATT(3)            = -", "disagrees with ATT"),
        (STORED[1], "FHST_STARDEC(2,1)", "FHST_STARDEC(9,1)", r"STARDEC\(2,1\) is missing"),
        (STORED[1], "ST_MODE           =  1", "ST_MODE           =  0", "not stellar"),
        (STORED[1], "EXP_NO            =", "EXP_NO", "is not ELEMENT = VALUE"),
    ],
)
def test_a_damaged_load_is_refused(tmp_path, path, old, new, cause):
    (spoiled := tmp_path / path.name).write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        command_fields(spoiled, "1", IPS)


def test_the_command_asks_for_a_file_and_an_objective():
    assert "is not a load" in refusal("command", "ips", "load", ROOT / "configs/ips.toml")
    assert "name the load's file" in refusal("command", "ips", "load")
    assert "of 1 'M 31', 2 'Crab'" in refusal("command", "ips", "load", STORED[0])
    assert "no objective '7'" in refusal("command", "ips", "load", STORED[0], "objective=7")


def test_a_load_outlasts_a_restart_unless_it_no_longer_fits(tmp_path, caplog):
    flight, path = held(8, duration_s=3.0), tmp_path / "checkpoint.json"
    order = load_order(pointing_for(flight, 0.5))
    write_checkpoint(feed(IPS, [order]).actors[0].checkpoint, path)
    stored = read_checkpoint(path, IPS.vehicle)
    assert fly(flight, checkpoint=stored).attitudes[-1]["mode"] == "tracking"

    unloaded = feed(IPS, [message("command", do="unload")], checkpoint=stored).actors[0].checkpoint
    assert not fly(flight, checkpoint=unloaded).attitudes
    assert feed(config(), [], checkpoint=stored).actors[0].checkpoint.load is None
    assert "the checkpoint's load is unused" in caplog.text
