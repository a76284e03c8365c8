import pytest
from rtattitude.sim.scenario import load_scenario

from rtattitude import InputError
from rtattitude.config.settings import load_config
from tests.support.data import ROOT
from tests.support.live import rtattitude

CAMERA = "[cameras.main]\nwidth_px = 1024\nheight_px = 768\nfov_deg = 11\n"
TEXT = f'vehicle = "gôndola"  # 11°\n{CAMERA}[gps.nav.device]\ndriver = "gnss"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_load_as_editors_save_them(encoding, newline, tmp_path):
    (tmp_path / "a.toml").write_text(TEXT, encoding, newline=newline)
    config = load_config(tmp_path / "a.toml")
    assert config.vehicle == "gôndola" and config.cameras["main"].fov_deg == 11.0


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CAMERA + "mirored = true", "unknown key cameras.main.mirored. Did you mean mirrored?"),
        ('[bus]\nvehicle = "a"', "vehicle belongs at the top"),
        ("[gyro.imu]", "unknown key gyro. Did you mean gyros?"),
        ("[cameras.main]\nwidth_px = 64\nheight_px = 64", "cameras.main.fov_deg is missing"),
        (CAMERA + "mount = [1, 1, 0, 0]", "cameras.main.mount: a quaternion must have length 1"),
        (CAMERA + 'mirrored = "no"', "cameras.main.mirrored should be a valid boolean; got 'no'"),
        (CAMERA.replace("11", "nan"), "fov_deg should be a finite number"),
        ("[cameras]\nwidth_px = 3", "cameras.width_px should be a table"),
        ("[gyros.a]\naxes = [[1, 0, 0], [0, 1, 0], [1, 1, 0]]", "one plane"),
        ('vehicle = "a/#"', "no /, + or #"),
        ('[gps."+"]', "no /, + or #"),
        ('[bus]\nurl = "http://here"', "mqtt://host"),
        ("[site]\nlat_deg = 3", "both lat_deg and lon_deg"),
        ("[gyros.a]\nscale_negative = [1, 1]", "a number for each of the 3 axes"),
        ("[limits]\nfix_age_s = [9, 3]", "the yellow limit and then the red"),
        ("[launch]\nheading_deg = 1\npitch_deg = 2\ntime = 2026-09-12T05:00:00Z", "needs a place"),
        ("[launch]\nheading = 1", "Did you mean heading_deg"),
        ("vehicle = ", "not valid TOML"),
    ],
)
def test_a_mistake_is_named_with_its_file_key_and_cure(text, message, tmp_path):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError) as error:
        load_config(tmp_path / "a.toml")
    assert "a.toml" in str(error.value) and message in str(error.value)


def test_a_typo_in_a_scenarios_leg_is_matched_against_that_kind_of_leg(tmp_path):
    (tmp_path / "a.toml").write_text('[[flight.legs]]\nkind = "scan"\nwith_deg = 3')
    with pytest.raises(InputError, match="Did you mean width_deg"):
        load_scenario(tmp_path / "a.toml")


def test_every_ready_scenario_names_a_config_with_the_same_sensors():
    paths = sorted((ROOT / "configs/scenarios").glob("*.toml"))
    assert paths
    for scenario in map(load_scenario, paths):
        config = load_config(scenario.config)
        for kind in ("cameras", "gyros", "trackers", "gps"):
            assert getattr(scenario, kind).keys() == getattr(config, kind).keys()


@pytest.mark.parametrize(
    ("content", "cause"),
    [(None, "no such file"), (b"# 11\xb0", "line 1 is not UTF-8"), (b"", "nothing that gives")],
)
def test_run_refuses_a_bad_config_with_status_2(content, cause, tmp_path):
    if content is not None:
        (tmp_path / "a.toml").write_bytes(content)
    done = rtattitude("run", tmp_path / "a.toml")
    assert done.returncode == 2 and cause in done.stderr and "Traceback" not in done.stderr
