"""`calibrate focal-plane`, on the simulator's surveys."""

import re

import msgpack
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude.errors import InputError
from rtattitude.ground.calibrate.focal_plane import states as focal_states
from rtattitude.ground.calibrate.focal_plane.filter import SquareRootEstimate, run_filter
from rtattitude.ground.calibrate.focal_plane.gyro_offsets import gyro_offsets
from rtattitude.ground.calibrate.focal_plane.model import Manoeuvre, predict
from rtattitude.mekf.records import SAMPLE
from rtattitude.service.offline import build_actors, run_offline
from tests.support.flights import ARCSEC, config, scenario
from tests.support.hindsight import messages_in, rebuild
from tests.support.surveys import frame_misses, run, state_misses, surveyed

AXIS = np.array([0.0, 0.8, 0.6])
SIGMAS = np.r_[focal_states.default_sigmas(1e-3, 4e-4, 1e-6), np.full(9, 1e-3)]


def made_up_manoeuvre(rng, count=12):
    mounts = Rotation.from_rotvec(rng.normal(0, 3e-3, (count, 3)))
    bodies = Rotation.random(count, rng)
    sources = (bodies * mounts).apply(np.c_[np.ones(count), rng.normal(0, 5e-4, (count, 2))])
    shared = rng.normal(0, 1e-6, (3 * count, 3))
    return Manoeuvre(
        t_s=rng.uniform(0, 3_600, count),
        places_rad=np.zeros((count, 2)),
        sigmas_rad=np.full((count, 2), 1e-6),
        is_science=np.arange(count) % 4 > 0,
        mirror_rad=rng.normal(0, 4e-4, count),
        sensor_from_telescope=mounts.inv().as_matrix(),
        body_from_icrs=bodies.inv().as_matrix(),
        sources=sources / np.linalg.norm(sources, axis=1, keepdims=True),
        turns=rng.normal(0, 1, (count, 3, 15)) * np.r_[[100.0] * 3, [1e5] * 3, [1e-2] * 9],
        attitude_rad2=shared @ shared.T,
    )


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    files = surveyed(tmp_path_factory.mktemp("survey"))
    return files, run(files)


def test_there_are_37_states_and_their_jacobians_match_finite_differences():
    assert focal_states.SIZE == 37
    rng = np.random.default_rng(2)
    manoeuvre, x = made_up_manoeuvre(rng), 0.3 * SIGMAS * rng.standard_normal(len(SIGMAS))
    _, per_state, per_turn = predict(manoeuvre, x, AXIS)
    for k, step in enumerate(np.diag(SIGMAS * 1e-3)):
        change = (predict(manoeuvre, x + step, AXIS)[0] - predict(manoeuvre, x - step, AXIS)[0]) / 2
        assert abs(per_state[..., k] * step[k] - change).max() < 1e-5 * abs(change).max(), k
    for axis, turn in enumerate(1e-6 * np.eye(3)):
        turned = manoeuvre._replace(
            body_from_icrs=Rotation.from_rotvec(-turn).as_matrix() @ manoeuvre.body_from_icrs
        )
        change = predict(turned, x, AXIS)[0] - predict(manoeuvre, x, AXIS)[0]
        assert abs(per_turn[..., axis] * 1e-6 - change).max() < 1e-10


def test_the_gyros_sensitivities_match_finite_differences():
    samples = np.zeros(402, SAMPLE)
    samples["t_ns"] = np.arange(402) * 10**8
    t_s = samples["t_ns"] * 1e-9 - 0.05
    samples["rate"] = 0.02 * np.column_stack([np.sin(t_s / 5), np.cos(t_s / 7), t_s / 30])
    t_ns = np.array([10**9, 17_230_000_000, 39 * 10**9])
    nominal, errors = (
        gyro_offsets(samples, t_ns, -5 * 10**9, np.zeros(3)),
        np.random.default_rng(1).normal(0, 1e-6, 15),
    )
    samples["rate"] += (
        errors[:3] + np.outer(t_s + 5, errors[3:6]) - samples["rate"] @ errors[6:].reshape(3, 3).T
    )
    moved = gyro_offsets(samples, t_ns, 0, np.zeros(3)).body_from_start
    turns = Rotation.from_matrix(nominal.body_from_start @ moved.mT).as_rotvec()
    assert np.concatenate(nominal[1:4], axis=2) @ errors == pytest.approx(
        turns, rel=0.002, abs=1e-8
    )


def test_the_square_root_filter_equals_batch_least_squares():
    rng = np.random.default_rng(3)
    truth, manoeuvres = 0.1 * SIGMAS * rng.standard_normal(len(SIGMAS)), []
    for each in (made_up_manoeuvre(rng) for _ in range(4)):
        manoeuvres.append(
            each._replace(places_rad=predict(each, truth, AXIS)[0] + rng.normal(0, 1e-6, (12, 2)))
        )
    estimate = run_filter(
        manoeuvres, SquareRootEstimate(0 * SIGMAS, np.diag(SIGMAS)), AXIS
    ).estimate
    information, gradient = np.eye(len(SIGMAS)), -estimate.mean / SIGMAS
    for each in manoeuvres:
        places, per_state, per_turn = predict(each, estimate.mean, AXIS)
        through = np.einsum("iak,ij->iajk", per_turn, np.eye(12)).reshape(24, 36)
        rows, weights = (
            per_state.reshape(24, -1) * SIGMAS,
            np.linalg.inv(through @ each.attitude_rad2 @ through.T + 1e-12 * np.eye(24)),
        )
        information, gradient = (
            information + rows.T @ weights @ rows,
            gradient + rows.T @ weights @ (each.places_rad - places).ravel(),
        )
    covariance = np.linalg.inv(information)
    assert estimate.sigmas / SIGMAS == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-3)
    assert abs(covariance @ gradient / np.sqrt(covariance.diagonal())).max() < 0.01


def test_the_papers_example_converges_in_ten_iterations_to_its_requirement(example):
    (*_, survey), ran = example
    assert int(re.search(r"in (\d+) iterations", ran.text)[1]) <= 10
    assert np.hypot(ran["mips24.about_y_arcsec"].sigma, ran["mips24.about_z_arcsec"].sigma) < 0.14
    assert abs(frame_misses(ran, survey)[1]).max() < 4
    assert abs(state_misses(ran, scenario("sandwich").survey)).max() < 4
    assert abs(frame_misses(ran, survey, "mips24.corner", (-50, -50))[1]).max() < 4
    assert "drift2_x_arcsec_h2" in ran.text and "over a longer time would show it" in ran.text


@pytest.mark.monte_carlo
def test_over_seeded_runs_the_errors_match_the_stated_sigmas(tmp_path):
    plan, states, frames = scenario("sandwich").survey, [], []
    for seed in range(60):
        ran = run(files := surveyed(tmp_path / str(seed), seed=100 + seed))
        states.append(state_misses(ran, plan))
        frames.append(np.hypot(*frame_misses(ran, files[2])[0]))
    assert np.sqrt(np.mean(np.square(states))) == pytest.approx(1, abs=0.065)
    assert np.sqrt(np.mean(np.square(frames))) < 0.14


def test_the_service_and_reconstruct_point_its_frames_by_the_table(example):
    (log, _, survey), ran = example
    settings = ran.applied_to(config("sandwich", instruments={"mips24.corner": {}}))
    said = {}
    for topic, payload in run_offline(build_actors(settings), messages_in(log)):
        said.setdefault(topic, []).append(payload)
    assert {topic for topic in said if topic.startswith("pointing")} == {
        "pointing/mips24",
        "pointing/mips24.corner",
    }
    assert len(said["pointing/mips24"]) == len(said["attitude"])

    def miss_arcsec(t_s, q, offset_px):
        telescope = survey.icrs_from_body(np.array([t_s]))[0] * survey.body_from_telescope(t_s)
        seen = telescope.apply(survey.direction_at("mips24", np.add(63.5, offset_px)))
        return abs(Rotation.from_quat(q).inv().apply(seen)[1:]).max() / ARCSEC

    live, body = (
        msgpack.unpackb(said[topic][549]) for topic in ("pointing/mips24.corner", "attitude")
    )
    assert miss_arcsec(550.0, live["q"], (-50, -50)) < 0.8 and live["t_ns"] == body["t_ns"]
    assert live["cov_rad2"][4] > body["cov_rad2"][4]
    after = rebuild(log, config=str(ran.path.with_name("calibrated.toml")), frame="mips24.edge")
    row = np.searchsorted(after["t_ns"], live["t_ns"])
    assert miss_arcsec(550.0, after.attitude[row].as_quat(), (50, 0)) < 0.5
    assert after["sigma_y_arcsec"][row] > 0.08


def test_masked_states_stay_as_the_config_has_them(tmp_path):
    plain = {"distortion_per_deg": [[0, 0, 0]] * 2, "mirror_plate_per_deg": [[0, 0]] * 2}
    files = surveyed(tmp_path, survey={"science": plain})
    ran = run(
        files, "--mask", "distortion,mirror_plate", "--mask", "a20", "--prior", "mirror_plate2=0"
    )
    assert not re.search(r"\b[a-f](01|10|20)\b", ran.path.read_text().split("[posterior")[0])
    assert (
        ran["mips24.about_y_arcsec"].sigma < 0.06 and abs(frame_misses(ran, files[2])[1]).max() < 4
    )


@pytest.mark.parametrize(
    ("changes", "options", "worst_arcsec"),
    [
        ({"survey": {"science": {"is_slit": True}}}, (), 0.2),
        ({}, ("--gyroless",), 0.3),
        ({"gyros": {"iru": None}}, (), 0.6),
        ({"survey": {"mirror_arcsec": [0.0, 0.0]}}, (), 0.25),
        (
            {
                "gyros": {
                    "iru": {
                        "arw_deg_rth": 0.002,
                        "scale_error_ppm": 200.0,
                        "misalignment_arcsec": 40.0,
                    }
                }
            },
            (),
            0.5,
        ),
    ],
    ids=["a slit", "gyroless", "no gyro at all", "no mirror", "a lesser gyro"],
)
def test_other_kinds_of_survey_are_honest(changes, options, worst_arcsec, tmp_path):
    lesser = {
        "arw_deg_rth": 0.002,
        "scale_error_ppm": 200.0,
        "alignment_error_deg": 0.01,
        "freeze": [],
    }
    settings = (
        config("sandwich", gyros={"iru": lesser}) if changes.get("gyros", {}).get("iru") else None
    )
    files = surveyed(tmp_path, changes, settings=settings)
    ran = run(files, *options)
    assert (
        abs(frame_misses(ran, files[2])[1]).max() < 4
        and ran["mips24.about_z_arcsec"].sigma < worst_arcsec
    )


@pytest.mark.monte_carlo
def test_with_no_reference_sensor_the_frame_is_against_the_body(tmp_path):
    level = dict.fromkeys(
        ("alignment_arcsec", "drift_arcsec_h", "drift_arcsec_h2"), (0.0, 0.0, 0.0)
    )
    files = surveyed(
        tmp_path, survey=level | {"references": {"pcrs1": None, "pcrs2": None}}, duration_s=650.0
    )
    assert abs(frame_misses(run(files), files[2])[1]).max() < 4


def test_runs_merge_once_each(example, tmp_path):
    (first_files, first), other_day = example, {"alignment_arcsec": [100.0, -30.0, 41.0]}
    settings = first.applied_to(config("sandwich"))
    files = surveyed(
        tmp_path, survey=other_day, settings=settings, seed=7, start="2026-09-14T05:00:00Z"
    )
    both = run(files, "--merge", first.path)
    assert both["mips24.about_y_arcsec"].sigma == pytest.approx(
        first["mips24.about_y_arcsec"].sigma / 2**0.5, rel=0.1
    )
    assert abs(state_misses(both, scenario("sandwich").survey)).max() < 4
    with pytest.raises(InputError, match="has this run in it already"):
        run(first_files, "--merge", both.path, output="again.toml")


def edited_table(files, path, change):
    head, *rows = (line.split(",") for line in files[1].read_text().splitlines())
    rows = [change(number, dict(zip(head, row, strict=True))) for number, row in enumerate(rows)]
    rows = [row for row in rows if row]
    path.write_text(
        "\n".join(",".join(map(str, each)) for each in (rows[0], *(row.values() for row in rows)))
        + "\n"
    )
    return files[0], path, files[2]


def test_wild_centroids_and_a_misplaced_source_do_no_harm(example, tmp_path):
    def spoil(number, row):
        is_science = row["sensor"] == "mips24"
        x_px = float(row["x_px"]) + 8.0 * (number in (6, 77))
        dec_deg = float(row["dec_deg"]) + is_science * 0.5 / 3600
        return row | {"x_px": x_px, "dec_deg": dec_deg, "source_sigma_arcsec": 0.5 * is_science}

    ran = run(edited_table(example[0], tmp_path / "spoiled.csv", spoil), output="spoiled.toml")
    assert "2 wild values left out" in ran.text and ran["mips24.about_y_arcsec"].sigma > 0.4
    assert abs(frame_misses(ran, example[0][2])[1]).max() < 2.5


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda _, row: row | {"ra_deg": 22.0}, r"line 2: the source is over 1° from that pixel"),
        (
            lambda n, row: row | {"sensor": "irac"} if n == 3 else row,
            "line 5: the sensor is not an instrument",
        ),
        (
            lambda n, row: row | {"x_px": "", "y_px": ""} if n == 3 else row,
            "line 5: it has neither x nor y",
        ),
        (
            lambda _, row: {key.replace("ra_deg", "ra"): each for key, each in row.items()},
            "'ra' must name its unit",
        ),
    ],
    ids=["hours", "unknown sensor", "no place", "no unit"],
)
def test_a_bad_table_is_refused_by_its_line(change, cause, example, tmp_path):
    with pytest.raises(InputError, match=cause):
        run(edited_table(example[0], tmp_path / "bad.csv", change), output="bad.toml")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda _, row: row | {"x_px": row["y_px"], "y_px": row["x_px"]}, "Check flip"),
        (
            lambda _, row: row | {"t_ns": int(row["t_ns"]) + 10**13},
            "0 centroids of mips24 lie within",
        ),
        (lambda _, row: row if row["manoeuvre"] == "1" else None, "is kept, as it"),
    ],
    ids=["axes swapped", "another day", "one row of the grid"],
)
def test_a_poor_survey_never_replaces_a_good_one(change, cause, example, tmp_path):
    before = example[1].path.read_bytes()
    ran = run(edited_table(example[0], tmp_path / "poor.csv", change))
    assert ran.status == 1 and cause in ran.text and example[1].path.read_bytes() == before
