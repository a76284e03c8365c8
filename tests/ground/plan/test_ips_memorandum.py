"""The figures that are printed in NASA TM-100336, with the minus signs that its scan lost."""

import erfa
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rtattitude.config.loads import Load
from rtattitude.config.settings import load_config
from rtattitude.formats.stored.loads import at_equinox, load_as_bytes, read_load
from rtattitude.geometry.angles import roll_subtended_deg
from rtattitude.ground.plan.gimbal_angles import turned_by
from rtattitude.sky.equinox import Equinox
from tests.support.plans import plan, planner, records

IPS = load_config("ips")
CARRIER = "--carrier=59.888,21.591,111.1978"
BETA_TAU, GUIDE = "--target=80.78327,28.56719", "--guide=81.71305,40.4705"


def elements(text):
    pairs = (line.split("=") for line in text.splitlines() if line.startswith(("DCM", "FHST")))
    return {key.strip(): float(value) for key, value in pairs}


def matrix(values):
    return np.array([[values[f"DCM_T_0_01({i},{j})"] for j in (1, 2, 3)] for i in (1, 2, 3)])


def as_text(**objective):
    load = Load(version=1, equinox="B1950", epoch_year=1986, objectives=[{"number": 1} | objective])
    return load_as_bytes(load, ".txt", IPS).decode()


def planned(tmp_path, ra_deg, dec_deg, roll_deg, *more):
    """In B1950 throughout, as the memorandum's loads are."""
    aim = tmp_path / "aim.txt"
    aim.write_text(as_text(ra_deg=ra_deg, dec_deg=dec_deg, roll_deg=roll_deg))
    icrs = at_equinox(read_load(aim, IPS), Equinox()).objectives[0]
    target = f"--target={icrs.ra_deg},{icrs.dec_deg}", f"--roll={icrs.roll_deg}"
    output = "-o", tmp_path / "load.txt", "--load-equinox", "B1950", "--date", "1986-03-01"
    assert plan("stars", "ips", *target, *output, *more)[0] == 0
    return elements((tmp_path / "load.txt").read_text())


def test_appendix_a_the_telescopes_misalignment():
    tracker, telescope = "-0.064611,0.047722,-0.93694", "-0.032777,-0.019444,-0.440833"
    (found,) = records("mount", f"--tracker={tracker}", f"--telescope={telescope}")
    angles = [found[f"{axis}_deg"] for axis in ("pitch", "yaw", "roll")]
    assert angles == pytest.approx([-0.032350, 0.066919, -0.49610], abs=5e-6)
    equation_26 = [
        [0.99999916, 0.001167956, 0.0005646101],
        [-0.001163024, 0.99996183, -0.00865913],
        [-0.000574702, 0.00865846, 0.99996235],
    ]
    for mount in (found["mount"], IPS.instruments["hut"].mount):
        assert Rotation.from_quat(mount).as_matrix() == pytest.approx(
            np.array(equation_26), abs=2e-7
        )


def test_section_ix_the_gimbal_angles_and_their_inverse():
    (found,) = records("gimbal", CARRIER, BETA_TAU, GUIDE)
    angles = [found[f"{axis}_deg"] for axis in ("elevation", "cross_elevation", "roll")]
    assert angles == pytest.approx([90.0, 0.0, -114.7505], abs=2e-4)
    assert turned_by(59.888, 21.591, 111.1978).as_matrix().T[1] == pytest.approx(
        [0.87327045, -0.33621705, 0.35264260], abs=5e-6
    )
    (back,) = records("gimbal", CARRIER, "--angles=90,0,-114.7505")
    assert [back["ra_deg"], back["dec_deg"]] == pytest.approx([80.78327, 28.56719], abs=3e-4)
    # The memorandum checks where the right tracker then points.
    body = Rotation.from_euler(
        "ZYX", [back["ra_deg"], -back["dec_deg"], back["sky_roll_deg"]], degrees=True
    )
    axis = (body * Rotation.from_quat(IPS.cameras["right"].mount)).apply([0, 0, 1])
    assert axis == pytest.approx([0.10944277, 0.7520006, 0.65001327], abs=5e-6)


def test_table_viii_3_the_direction_cosines():
    found = matrix(elements(as_text(ra_deg=1.451674, dec_deg=28.812185, roll_deg=-165.87628)))
    assert found[0] == pytest.approx([0.875923, 0.022198, 0.481940], abs=1e-6)
    assert found[1] == pytest.approx([0.142132, -0.966481, -0.213808], abs=1e-6)


def test_table_viii_3_todays_catalogues_give_the_same_doublet(tmp_path):
    found = planned(tmp_path, 1.451674, 28.812185, -165.87628, "--mode", "idin")
    assert [found[f"FHST_STARNO({k})"] for k in (1, 2, 3)] == [1, 1, 0]
    places = [found[f"FHST_STAR{axis}({k},1)"] for k in (1, 2) for axis in ("RA", "DEC")]
    assert places == pytest.approx([0.025336491, 0.50286752, 0.16755426, 0.68389696], abs=5e-5)
    assert found["FHST_CR_CMD(1,1)"] == pytest.approx(2628, rel=0.1)
    assert found["FHST_CR_CMD(3,1)"] == 32767
    # The text puts FM5 on the right, but this load's count rate there is that of FM1.
    almanac, fm1 = planner().almanac, planner().guide_cameras[2]
    star = np.flatnonzero(almanac.hipparcos == 3231)
    counts_s = fm1.response.counts_s(almanac, star, fm1.lens, np.array([85.0]))
    assert counts_s / 2.55 == pytest.approx(112, rel=0.1)


def test_table_viii_4_the_boresight_when_the_telescope_is_on_its_target():
    text = as_text(ra_deg=-59.297028, dec_deg=-21.50803, roll_deg=103.3997, instrument="hut")
    printed = [0.47452423, -0.80068564, -0.36569017]
    assert matrix(elements(text))[0] == pytest.approx(printed, abs=3e-5)


def test_table_viii_5_the_places_in_the_skewed_trackers():
    """The real trackers were a little off their nominal mounts, which the config has."""
    printed = {
        "right": [
            (4.1492982, -0.41592929, -0.017415885, 0.011199675),
            (4.1662602, -0.40812758, -0.013614025, -0.0057716025),
        ],
        "left": [
            (3.6805530, -0.46153980, -0.001256472, 0.018061675),
            (3.7083678, -0.47171402, -0.012648723, -0.0062452625),
        ],
    }
    on_sky, in_body = [], []
    for name, stars in printed.items():
        ra, dec, y, z = np.transpose(stars)
        on_sky += list(erfa.s2c(ra, dec))
        rays = erfa.pn(np.column_stack([np.tan(y), np.tan(z), np.ones(2)]))[1]
        in_body += list(Rotation.from_quat(IPS.cameras[name].mount).apply(rays))
    attitude, misfit = Rotation.align_vectors(on_sky, in_body)
    assert np.degrees(misfit) < 0.1
    assert np.arcsin(attitude.apply([1, 0, 0])[2]) == pytest.approx(-0.43785638, abs=3e-3)


@pytest.mark.parametrize(
    ("edge_share", "printed"),
    [
        (0.0, {3: 53_249, 6: 73_896, 10: 82_322, 15: 81_836, 20: 77_562, 28: 69_364}),
        (1.0, {3: 59_266, 5: 75_007, 6: 79_590, 15: 85_675, 20: 80_996, 28: 72_477}),
        (0.5, {6: (73_896 + 79_590) / 2}),
    ],
)
def test_appendix_b_the_leading_constant_of_fm5(edge_share, printed):
    temperatures_k = np.array(list(printed)) * 1e3
    response = planner().guide_cameras[1].response
    leading = response.constants(temperatures_k, np.full(len(printed), edge_share))[:, 0]
    assert leading == pytest.approx(list(printed.values()), abs=1)


def test_appendix_b_the_exponential_constant_of_fm5():
    temperatures_k = np.array([5e3, 10e3, 15e3, 20e3])
    exponent = planner().guide_cameras[1].response.constants(temperatures_k, np.zeros(4))[:, 1]
    assert exponent == pytest.approx([-0.924, -0.928, -0.922, -0.914], abs=1e-3)


def test_appendix_c_the_roll_that_a_field_subtends():
    assert roll_subtended_deg(1.0, 11.0) == pytest.approx(5.22683, abs=1e-5)
    assert roll_subtended_deg(2.85, 11.0) == pytest.approx(14.623, abs=1e-3)
