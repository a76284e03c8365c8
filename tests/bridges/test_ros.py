"""Bags, read back with rosbags and with MCAP's own reader."""

import io

import numpy as np
import pytest
from mcap.reader import make_reader
from PIL import Image
from rosbags import rosbag1, rosbag2
from rosbags.highlevel import AnyReader
from rosbags.typesys import Stores, get_typestore
from scipy.spatial.transform import Rotation

from rtattitude import read_log, reconstruct
from rtattitude.config.export import as_toml
from rtattitude.formats.ros_names import ros_name
from tests.support.bridges import EAST_CONFIG, T_NS, facing_east, run
from tests.support.coarse import float_with_all
from tests.support.flights import config, message, scenario
from tests.support.hindsight import logged, write_log
from tests.support.live import refusal


def last_of_each(folder):
    with AnyReader([folder]) as bag:
        return {c.topic: bag.deserialize(data, c.msgtype) for c, _, data in bag.messages()}


def test_level_and_due_east_is_the_identity_in_east_north_up(tmp_path):
    log = write_log(tmp_path / "a.mcap", EAST_CONFIG, enumerate(facing_east()))
    run("export", log, "-o", tmp_path / "bag")
    last = last_of_each(tmp_path / "bag")
    attitude, (_, body) = last["/attitude"], last["/tf"].transforms
    for q in (attitude.orientation, last["/pose"].pose.pose.orientation, body.transform.rotation):
        assert Rotation.from_quat([q.x, q.y, q.z, q.w]).magnitude() < 2e-4
    assert (body.header.frame_id, body.child_frame_id) == ("enu", "base_link")
    assert attitude.orientation_covariance[::4] == pytest.approx([1e-6, 2e-6, 3e-6], rel=1e-3)
    assert attitude.angular_velocity.z == 0.03 and attitude.linear_acceleration_covariance[0] == -1
    with next((tmp_path / "bag").glob("*.mcap")).open("rb") as file:
        assert {s.encoding for s, _, _ in make_reader(file).iter_messages()} == {"ros2msg"}
    assert "exists" in refusal("export", log, "-o", tmp_path / "bag")


@pytest.mark.parametrize("has_frames", [False, True])
def test_a_round_trip_gives_the_same_attitudes(has_frames, tmp_path):
    flight = (scenario(duration_s=0.6), config()) if has_frames else float_with_all(duration_s=3.0)
    (log, _), bag, back = logged(tmp_path, *flight), tmp_path / "bag", tmp_path / "back.mcap"
    run("export", log, "-o", bag)
    last = last_of_each(bag)
    assert last["/diagnostics"].status[0].message == "tracking"
    assert last["/cameras/main/camera_info"].k[0] == pytest.approx(512 / np.tan(np.radians(5.7)))
    (tmp_path / "c.toml").write_text(last["/rtattitude/config"].data)
    run("import", bag, "--config", tmp_path / "c.toml", "-o", back)
    assert read_log(back, "#").keys() == read_log(log, "#").keys() - {"truth"}
    ours, wanted = reconstruct(back), reconstruct(log)
    for name in ("t_ns", "qx", "qy", "qz", "qw"):
        np.testing.assert_allclose(ours[name] - wanted[name], 0, atol=1e-10)


def test_a_labs_ros_1_bag_needs_no_script(tmp_path):
    store, path, out = get_typestore(Stores.ROS1_NOETIC), tmp_path / "lab.bag", tmp_path / "a.mcap"
    kinds, vector = store.types, store.types["geometry_msgs/msg/Vector3"]
    with rosbag1.Writer(path) as bag:
        topic = bag.add_connection("/imu/data_raw", "sensor_msgs/msg/Imu", typestore=store)
        for k in range(9):
            stamp = kinds["builtin_interfaces/msg/Time"](1_800_000_000, k * 5_000_000)
            head = kinds["std_msgs/msg/Header"](k, stamp, "imu_link")
            rest = (
                kinds["geometry_msgs/msg/Quaternion"](0, 0, 0, 1),
                vector(k, 2, 3),
                vector(0, 0, 9),
            )
            imu = kinds[topic.msgtype](head, *(x for each in rest for x in (each, np.zeros(9))))
            bag.write(topic, 1_800_000_001 * 10**9 + k, store.serialize_ros1(imu, topic.msgtype))
    run("import", path, "--config", "ascent", "-o", out)
    tables = read_log(out)
    assert tables["gyro/imu"]["rate_rad_s"].tolist() == [[k, 2, 3] for k in range(9)]
    assert tables["accelerometer/level"]["t_ns"][-1] == 1_800_000_000_040_000_000
    (tmp_path / "m.toml").write_text('[gyros.imu]\nfile = "lab.bag"\ntopic = "/imu"')
    assert "has /imu/data_raw (Imu)" in refusal(
        "import", tmp_path / "m.toml", "--config", "float", "-o", out
    )
    path.write_bytes(path.read_bytes()[:300])
    assert "can't be read as a ROS bag" in refusal("import", path, "--config", "float", "-o", out)


def test_any_name_is_one_that_ros_allows():
    assert [*map(ros_name, ("star_cam", "2 é", "a__b_"))] == ["star_cam", "x32x20xe9", "ax5f_bx5f"]


def exported(folder, settings, *messages):
    """The packets that come back from a bag of these."""
    log = write_log(folder / "a.mcap", settings, enumerate((*facing_east(), *messages)), T_NS)
    (folder / "c.toml").write_text(as_toml(settings))
    run("export", log, "-o", folder / "bag")
    run("import", folder / "bag", "--config", folder / "c.toml", "-o", folder / "back.mcap")
    return read_log(folder / "back.mcap", "#")


def test_a_tracker_counts_and_a_window_come_back(tmp_path):
    q, window = Rotation.from_rotvec([0.3, -1, 2]).as_quat(), np.arange(12, dtype="<u2") * 999
    size = {"width_px": 4, "height_px": 3, "x0_px": 0, "y0_px": 700, "dtype": "u16"}
    counts = [[32_760, 0, 5], [-32_766, 20, 5], [-32_756, 40, 0]]  # the first axis wraps
    back = exported(
        tmp_path,
        config(trackers={"st": {}}, gyros={"imu": {"rad_per_count": 1e-6, "count_bits": 16}}),
        message("tracker/st", t_ns=T_NS, q=[*q], sigma_rad=[1e-4, 2e-5, 3e-5]),
        message("gyro/imu", t_ns=[T_NS + k * 10**7 for k in range(3)], counts=counts),
        message("frame/main", t_ns=T_NS, exposure_s=0.02, pixels=window.tobytes(), **size),
    )
    assert abs(back["tracker/st"]["q"][0] @ q) == pytest.approx(1)
    assert back["tracker/st"]["sigma_rad"][0] == pytest.approx([1e-4, 2e-5, 3e-5])
    assert back["gyro/imu"]["rate_rad_s"] == pytest.approx(
        np.array([[10, 20, 0], [10, 20, -5]]) / 1e4
    )
    frame = {name: column[0] for name, column in back["frame/main"].items()}
    assert frame["pixels"].ravel().tolist() == window.tolist()
    assert (frame["x0_px"], frame["y0_px"], frame["exposure_s"]) == (0, 700, 0.02)


GREY = np.arange(32 * 48).reshape(32, 48) % 251


def as_png(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    return {"format": "png", "data": np.frombuffer(file.getvalue(), np.uint8)}


def as_raw(encoding, pixels, padding=0):
    rows = np.pad(pixels.reshape(32, -1).view(np.uint8), ((0, 0), (0, padding)))
    size = {"height": 32, "width": 48, "step": rows.shape[1], "data": rows.ravel()}
    return size | {"encoding": encoding, "is_bigendian": int(pixels.dtype.byteorder == ">")}


@pytest.mark.parametrize(
    ("kind", "fields"),
    [
        ("Image", as_raw("mono8", GREY.astype("u1"), padding=5)),
        ("Image", as_raw("mono16", (GREY * 200).astype(">u2"))),
        ("Image", as_raw("bgr8", np.dstack([GREY] * 3).astype("u1"))),
        ("Image", as_raw("rgba8", np.dstack([GREY] * 3 + [255 - GREY]).astype("u1"))),
        ("CompressedImage", as_png(GREY.astype("u1"))),
        ("CompressedImage", as_png((GREY * 200).astype("u2"))),
        ("CompressedImage", as_png(np.dstack([GREY] * 3).astype("u1"))),
    ],
)
def test_a_labs_images_in_each_usual_encoding(kind, fields, tmp_path):
    store, kind = get_typestore(Stores.ROS2_HUMBLE), f"sensor_msgs/msg/{kind}"
    stamp = store.types["builtin_interfaces/msg/Time"](1_800_000_000, 5)
    image = store.types[kind](store.types["std_msgs/msg/Header"](stamp, "optical"), **fields)
    with rosbag2.Writer(tmp_path / "lab", version=8) as bag:
        topic = bag.add_connection("/sky/image", kind, typestore=store)
        bag.write(topic, 1_800_000_001 * 10**9, store.serialize_cdr(image, kind))
    settings = tmp_path / "c.toml"
    settings.write_text("[cameras.main]\nwidth_px = 48\nheight_px = 32\nfov_deg = 10")
    run("import", tmp_path / "lab", "--config", settings, "-o", tmp_path / "a.mcap")
    pixels = read_log(tmp_path / "a.mcap", "frame/main")["frame/main"]["pixels"][0]
    assert pixels / pixels.max() == pytest.approx(GREY / 250)
