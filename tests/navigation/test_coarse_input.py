"""Configs and packets of the coarse sensors that can't be used."""

import pytest

from rtattitude import InputError
from rtattitude.config.settings import Config
from rtattitude.service.offline import build_actors
from tests.support.flights import config, feed, message


@pytest.mark.parametrize(
    ("fields", "error"),
    [
        ({"magnetometers": {"a": {}, "b": {}}, "gps": {"nav": {}}}, "takes two directions"),
        ({"magnetometers": {"a": {}}, "accelerometers": {"a": {}}}, "needs a position"),
        ({"magnetometers": {"a": {"on": "roll"}}}, "must be one of the joints"),
        ({"magnetometers": {"a": {"field_ned_nt": [18, 0, 45]}}}, "in nanotesla"),
        ({"joints": {"a": {"axis": [0, 0, 0]}}}, "length zero"),
    ],
)
def test_a_config_that_cant_work_says_why(fields, error):
    with pytest.raises((InputError, ValueError), match=error):
        build_actors(Config.model_validate(fields))


@pytest.mark.parametrize(
    ("topic", "fields", "cause"),
    [
        ("magnetometer/mag", {"t_ns": [1, 2], "field_nt": [[1, 2, 3]]}, "2 times but 1 samples"),
        ("magnetometer/mag", {"t_ns": [2, 1], "field_nt": [[1, 2, 3]] * 2}, "must not fall"),
        ("magnetometer/other", {"t_ns": [1], "field_nt": [[1, 2, 3]]}, "no magnetometers.other"),
        ("accelerometer/level", {"t_ns": [1], "force_m_s2": [[1, 2]]}, "force_m_s2"),
        ("sun/sun", {"t_ns": 1, "direction": [0, 0, 0]}, "length zero"),
        ("heading/antennas", {"t_ns": 1, "heading_deg": 0, "pitch_deg": 91}, "pitch_deg"),
        ("encoder/elevation", {"t_ns": [1], "angle_rad": [float("nan")]}, "angle_rad"),
    ],
)
def test_a_malformed_packet_is_counted_with_its_cause(topic, fields, cause):
    report = feed(config("ascent"), [message(topic, **fields)]).actors[0].health()
    assert cause in report.malformed[topic].cause
