"""The example of docs/architecture.md: a packet, a config and a model are all that it takes."""

import numpy as np
import pytest
from rtattitude.sim.simulation import Simulation

from docs.examples.direction_sensor import DirectionConfig, DirectionPacket
from rtattitude.bus.packets import AIDING_PACKETS
from rtattitude.config import settings
from rtattitude.formats.logs import reader
from rtattitude.formats.stored.checkpoint import read_checkpoint, write_checkpoint
from tests.support.flights import ARCSEC, adding, config, fly, message, scenario
from tests.support.hindsight import hindsight


class Extended(settings.Config):
    directions: dict[str, DirectionConfig] = {}


@pytest.fixture
def rig(monkeypatch):
    monkeypatch.setitem(AIDING_PACKETS, "direction", DirectionPacket)
    monkeypatch.setattr(reader, "Config", Extended)
    flight = scenario("tracker", duration_s=12.0)
    truth, rng, sent = Simulation(flight).flight, np.random.default_rng(0), []
    source = truth.icrs_from_body(np.zeros(1)).apply([0.0, 0.0, 1.0])[0]
    for t_s in np.arange(0.025, 12, 0.05):
        seen = truth.icrs_from_body(np.array([t_s])).inv().apply(source)[0]
        fields = {"direction": (seen + rng.normal(0, ARCSEC, 3)).tolist(), "sigma_rad": ARCSEC}
        fields |= {"source_icrs": source.tolist(), "t_ns": flight.start_ns + round(t_s * 1e9)}
        sent.append((t_s + 0.1, message("direction/beacon", **fields)))
    given = config("tracker").model_dump(exclude_unset=True)
    beacon = {"freeze": ["mount"], "time_offset_error_s": 1e-3}
    return flight, Extended(**given, directions={"beacon": beacon}), adding(*sent)


def test_it_is_fused_counted_reported_and_kept(rig, tmp_path):
    flown = fly(*rig)
    assert flown.counts("direction/beacon")["fused"] > 220
    assert flown.rms_arcsec(2)[0] < fly(rig[0]).rms_arcsec(2)[0] / 3
    assert 1 < flown.nees.mean() < 5
    assert flown.calibrations[-1]["directions"]["beacon"]["time_offset_sigma_s"] < 1e-3
    write_checkpoint(flown.actors[0].checkpoint, tmp_path / "a.json")
    restored = read_checkpoint(tmp_path / "a.json", "gondola")
    assert restored.record_of("directions.beacon").names == ["time_offset", "clock_drift"]


def test_the_smoother_has_it_too(rig, tmp_path):
    run = hindsight(tmp_path, *rig)
    assert run.rms_arcsec()[0] < hindsight(tmp_path, rig[0]).rms_arcsec()[0] / 3
    assert 1 < run.nees.mean() < 5 and "of 240" in run.summary["direction/beacon"]
