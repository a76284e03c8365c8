"""The smoother's forward pass is the live filter."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude.ground.reconstruct.passes import smoother
from rtattitude.mekf.forward import Trace
from rtattitude.service.estimator.fix_input import FixInput
from tests.support.flights import STAR_LISTS, config, feed, scenario
from tests.support.hindsight import logged, messages_in, rebuild


@pytest.mark.parametrize("name", ["float", "tracker"])
def test_the_forward_pass_agrees_with_the_live_filter_on_one_log(name, tmp_path, monkeypatch):
    # With a frozen time offset and a plain prior for S, hindsight has nothing to start it from.
    table, sensor = next(iter(config(name).aiding)).split(".")
    frozen = {table: {sensor: {"freeze": ["time_offset"]}}}
    settings = config(name, gyros={"imu": {"alignment_error_deg": 0.1}}, **frozen)
    flight = scenario(name, STAR_LISTS if name == "float" else {}, duration_s=2.9, gps=None)
    log, _ = logged(tmp_path, flight, settings)

    live, forward, applied, run = {}, {}, FixInput.applied, smoother.run_forward

    def note_live(self, news):
        live[news.fix.t_ns] = news.outcome.state.copy()
        applied(self, news)

    def note_forward(now, model, steps, samples, trace, adapts):
        if len(trace.transitions) < len(steps):
            trace = Trace.empty(len(steps), now)
        run(now, model, steps, samples, trace, adapts)
        for k, t_ns in enumerate(steps["t_ns"].tolist()):
            forward.setdefault(t_ns, [each[k + 1] for each in trace.filtered])

    monkeypatch.setattr(FixInput, "applied", note_live)
    monkeypatch.setattr(smoother, "run_forward", note_forward)
    feed(settings, messages_in(log))
    rebuild(log)

    assert len(live) > 10
    for t_ns, state in live.items():
        (q, mean, covariance), size = forward[t_ns], len(state.mean)
        sigmas = np.sqrt(state.covariance.diagonal())
        apart = mean - state.mean
        apart[:3] = (
            Rotation.from_quat(state.q_icrs_from_body).inv() * Rotation.from_quat(q)
        ).as_rotvec()
        assert abs(apart / sigmas).max() < 0.02
        unlike = covariance[:, : state.layout.width] - state.covariance
        assert abs(unlike[:, :size] / np.outer(sigmas, sigmas)).max() < 0.01
        assert abs(unlike[:, size:] / sigmas[:, None]).max(initial=0) < 0.01
