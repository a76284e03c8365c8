"""The coarse sensors on a real IMU, beside a peer."""

import pytest

from tests.support import broad


@pytest.mark.parametrize(
    "name", ["28_disturbed_stationary_magnet_A", "33_disturbed_attached_magnet_2cm"]
)
def test_a_real_imu_near_a_magnet_does_better_than_vqf(name, data, tmp_path):
    trial = broad.trial(data / f"gyro/broad/{name}.npz")
    packets = list(broad.coarse_packets(trial))
    live = broad.live(trial, broad.COARSE_CONFIG, packets)
    smoothed = broad.smoothed(trial, broad.COARSE_CONFIG, packets, tmp_path)
    assert live.total_deg < broad.peer_online(trial).total_deg and live.resets == 0
    assert smoothed.total_deg < broad.peer_offline(trial).total_deg
    assert max(live.longest_wrong_s, smoothed.longest_wrong_s) < 1
