"""Target lists as people type them."""

import astropy.units as u
import pytest
from astropy.coordinates import FK4, FK5, TETE, SkyCoord
from hypothesis import given
from hypothesis import strategies as st

from rtattitude.errors import InputError
from rtattitude.formats.tables.target_list import parse_target, read_targets
from rtattitude.sky.equinox import Equinox

CRAB = pytest.approx((83.6329, 22.0144), abs=2e-4)


@pytest.fixture
def read(tmp_path):
    def targets(text, unit=None, equinox=None, encoding=None):
        (tmp_path / "list").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_targets(tmp_path / "list", unit, equinox, encoding)

    return targets


@pytest.mark.parametrize(
    "text",
    [
        "M 1 05 34 31.9 +22 00 52",
        "M 1  5 34 31.9  22 0 52",
        "M 1 05:34:31.9 22:00:52",
        "M 1 05h34m31.9s +22°00′52″",
        "M 1\t5h 34m 31s.9\t22d 00m 52s",
        "M 1,05:34:31.9,+22:00:52",
        "M 1,05 34 31.9,22 00 52",
        "M 1,5,34,31.9,22,0,52",
        "M 1 05 34 31,9 +22 00 52,0",
        "M 1;83,6329;22,0144",
        "M 1 83,6329 22,0144",
        "M 1 83.6329 22.0144  # the Crab",
        "M 1 | 83.6329° | +22.0144°",
        "M 1, 5.575528h, 22.0144",
        "M 1 83d37m58.5s 22d00m52s",
        "M 1 05:34.5317 +22:00.867",
        '"M 1",83.6329,22.0144,',
        "M 1 83.6329 22.0144 8.4",
        "M 1,8.36329E+01,2.20144E+01",
        "M 1 05H34M31.9S +22D00M52S",
        "name ra dec roll\nM 1   83.6329   22.0144",
        'name mag ra dec\n"M 1" 8.4 83.6329 22.0144',
        "M 1 05:34:31.9+22:00:52 J2000",
        "83.6329 22.0144 M 1",
        "My targets\n\nM 1\xa083.6329\xa022.0144\n",
        "name,ra,dec\nM 1,83.6329,22.0144",
        "Dec;mag;RA (h);Object\n22,0144;8,4;5,575528;M 1",
        "# name ra dec\nM 1 05 34 31.9 +22 00 52",
        "Name   RA (J2000)   Dec (J2000)   Notes\n-----  ---\nM 1  05 34 31.9  +22 00 52  a nebula",
        "sep=;\nname;ra_deg;dec_deg\nM 1;83.6329;22.0144",
        "Flight 2\nname\tRAJ2000\tDEJ2000\n\th:m:s\td:m:s\nM 1\t05 34 31.9\t+22 00 52",
        "| name | ra | dec |\n|---|---|---|\n| M 1 | 83.6329 | 22.0144 |",
        "target,RAh,RAm,RAs,DEd,DEm,DEs\nM 1,5,34,31.9,22,0,52",
        "identifier|coord\nM 1|05 34 31.9 +22 00 52",
        "name,ra_rad,dec_rad\nM 1,1.459670,0.384224",
        "no,name,ra,dec,pmra\n7,M 1,83.6329,22.0144,3",
    ],
)
def test_one_target_in_many_hands(read, text):
    (target,) = read(text)
    assert target.name == "M 1" and target[1:3] == CRAB


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(read, encoding, ending):
    lines = ["name;ra;dec", "Nébuleuse;83°37'58.5\";22°00'52\"", "B;100;-5", ""]
    first, second = read(ending.join(lines).encode(encoding))
    assert first.name == "Nébuleuse" and first[1:3] == CRAB and second[:3] == ("B", 100, -5)


def test_a_code_page_can_be_named_and_one_bad_byte_spoils_no_other(read, caplog):
    assert read("Краб 83.6 22.0".encode("cp1251"), encoding="cp1251")[0].name == "Краб"
    assert not caplog.text
    assert read("Nébuleuse 83.6° 22.0°\nB".encode() + b"\xff 99.5 1.0")[0].name == "Nébuleuse"
    assert "1 of its characters" in caplog.text
    with pytest.raises(InputError, match="'klingon' is not an encoding"):
        read("A 83.6 22.0", encoding="klingon")


@pytest.mark.parametrize("dec", ["-00 30 00", "−0:30:00", "–0°30'", "- 00 30 00", "-.5"])
def test_the_sign_of_a_declination_under_one_degree(read, dec):
    assert read(f"name,ra,dec\nA,100,{dec}")[0].dec_deg == -0.5


@pytest.mark.parametrize(
    ("header", "dec"),
    [
        ("RAh,RAm,RAs,DE-,DEd,DEm,DEs", "-,00,17,57"),
        ("ra_h,ra_m,ra_s,dec_sign,dec_d,dec_m,dec_s", "S,0,17,57"),
        ("ra_h,ra_min,ra_sec,dec_deg,dec_arcmin,dec_arcsec", "-0,17,57"),
        ("RA (h),RA (m),RA (s),Dec (deg),Dec (arcmin),Dec (arcsec)", "-0,17,57"),
        ("RA h,RA m,RA s,Dec °,Dec ',Dec \"", "-0,17,57"),
        ("RA,,,Dec,,", "-0,17,57"),
        ("RA,min,sec,Dec,min,sec", "-0,17,57"),
        ("RA,RA,RA,Dec,Dec,Dec", "-0,17,57"),
    ],
)
def test_angles_that_are_spread_over_columns(read, header, dec):
    (mintaka,) = read(f"Name,{header}\nMintaka,05,32,00.4,{dec}")
    assert mintaka[1:3] == pytest.approx((83.00167, -0.29917), abs=1e-5)


def test_a_table_with_titles_and_a_column_of_both_coordinates(read):
    (crab,) = read(
        "C.D.S.  -  SIMBAD4 rel 1.8  -  2026.09.12CEST10:00:00\n\nNumber of objects : 1\n\n"
        "#|identifier|typ|coord1 (ICRS,J2000/2000)|Mag U|Mag B|Mag V|spec. type\n-|-----|---\n"
        "1|M   1     |SNR|05 34 31.9 +22 00 52    |  ~  |  ~  |  ~  |~\n======"
    )
    assert crab.name == "M 1" and crab[1:3] == CRAB


def test_hours_against_degrees_is_never_guessed_silently(read, caplog):
    with pytest.raises(InputError, match=r"line 1: RA '5\.5' could be hours or degrees.*--ra-unit"):
        read("A 5.5 22.0\nB 12.25 -3.0")
    assert read("A 5.5 22.0", "hours")[0].ra_deg == 82.5
    assert read("A 5.5 22.0", "degrees")[0].ra_deg == 5.5
    assert read("name,ra_h,dec\nA,5.5,22\nB,5.5d,22")[1].ra_deg == 5.5
    assert not caplog.text

    assert read("A 5.5 22.0\nB 180.0 1.0")[0].ra_deg == 5.5
    assert "line 1: RA '5.5' is taken as degrees" in caplog.text
    assert read("A 05:30:00 22:00:00")[0].ra_deg == 82.5
    assert "is taken as hours" in caplog.text
    assert parse_target("5.5,22", "--target", None, None).ra_deg == 5.5
    assert "For hours, write 5.5h" in caplog.text
    with pytest.raises(InputError, match="line 2: its RA is over 24"):
        read("A 05:30:00 22:00:00\nB 25:30:00 22:00:00")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "has no targets"),
        ("name,ra,dec\n", "has no targets"),
        ("A 100.0 95.0", "line 1: the declination is 95°"),
        ("A 100.0 122.0 8.4", "the declination is 122°"),
        ("A 25h00m 10d00m", "25 hours, which is out of range"),
        ("A 05 74 31 +22 00 52", "over 60"),
        ("A 05 34 31.9 +22 0x 52", "line 1: .* two ways"),
        ("A 100.0 5.0\nM 31", "line 2: there is no right ascension"),
        ("M 31 100 41", "two ways"),
        ("3C 273 12 29 06 02 03 08", "two ways"),
        ("M 13 16 41.7 +36 28", "two ways"),
        ("A,100,22.5,8.4", "isn't clear which numbers"),
        ("name ra dec roll\nM 31 10.68 41.27", "isn't clear which numbers"),
        ("name ra dec roll\nM 31 10 41.27 12.5", "isn't clear which numbers"),
        ("name,ra_h,ra_m,ra_s,dec,x,y\nA,5,32,0,41,16,9", "only one of its two angles"),
        ("name,ra,dec,frame\nA,184.5,-5.8,galactic", "its frame is galactic"),
        ("A 100.5 22.5 S", "with a minus sign"),
        ("name,ra,dec\nA,100,22 00 52S", "which is not an angle"),
        ("name,ra,dec\nA,100,", "line 2: it has no declination"),
        ("name,ra,dec\nA,100,5\nVega,,", "line 3: it has no right ascension"),
        ("name,ra,dec\nA,nan,5", "'nan', which is not an angle"),
        ("name,ra,dec\nA,83,6,22,0", "5 values under 3 names"),
        ("name,ra,dec\nA,100,5h", "declination is in hours"),
        ("name,ra,dec,equinox\nA,100,5,soon", "'soon' is not an equinox"),
        ("name,ra,dec,pitch,yaw\nA,100,5,1,2", "has no carrier_roll"),
        ("name,l,b\nA,184.56,-5.78", "has neither ra nor dec"),
        (b"PK\3\4 a workbook", "Save the table as CSV"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a list of targets"),
    ],
)
def test_what_is_wrong_or_unclear_is_refused_by_line(read, text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("name", "frame"),
    [("B1950", FK4()), ("J1975.5", FK5(equinox="J1975.5")), ("T2027", TETE(obstime="J2027"))],
)
def test_other_equinoxes_agree_with_astropy(read, name, frame):
    crab = SkyCoord(83.6329 * u.deg, 22.0144 * u.deg)
    # Astropy's true equator comes with aberration, which its GCRS has too.
    seen = SkyCoord(crab.data, frame="gcrs", obstime="J2027") if name[0] == "T" else crab
    there = seen.transform_to(frame)
    line = f"{there.ra.deg:.7f},{there.dec.deg:.7f}"
    for targets in (
        read(line, None, Equinox.parse(name)),
        read(f"ra,dec,equinox\n{line},{name}"),
    ):
        assert targets[0][1:3] == pytest.approx((83.6329, 22.0144), abs=2e-5)


def test_a_header_or_a_line_may_name_b1950(read):
    for text in (
        "RA(1950),Dec(1950)\n82.8808,21.9818",
        "A 82.8808 21.9818 1950.0",
        "ra,dec,frame\n82.8808,21.9818,fk4",
    ):
        assert read(text)[0][1:3] == pytest.approx((83.6329, 22.0144), abs=1e-3)


def test_a_name_with_no_place_is_not_lost_in_silence(read, caplog):
    assert len(read("Crab 83.6 22.0\nVega")) == 1 and "line 2: 'Vega' has no coord" in caplog.text


def test_rolls_and_position_angles(read):
    assert [each.roll_deg for each in read("name,ra,dec,roll\nA,30,4,-12.5\nB,30,4,")] == [
        -12.5,
        None,
    ]
    assert read("name,ra,dec,PA\nA,30,4,10")[0].roll_deg == -10
    assert read("name,ra,dec,roll_rad\nA,30,4,0.5")[0].roll_deg == pytest.approx(28.648, abs=1e-3)


@given(
    st.tuples(st.integers(0, 23), st.integers(0, 59), st.integers(0, 599)),
    st.tuples(st.sampled_from("+-"), st.integers(0, 89), st.integers(0, 59), st.integers(0, 59)),
    st.sampled_from(["M 31", "3C 273", "NGC 1952", "Sgr A*", "PSR B0531+21", "47 Tuc", "7"]),
    st.sampled_from([" ", "\t", ",", ", ", ";", " | "]),
    st.sampled_from([":", " "]),
)
def test_any_place_with_any_name_reads_as_astropy_reads_it(ra, dec, name, separator, colon):
    ra = f"{ra[0]:02}{colon}{ra[1]:02}{colon}{ra[2] / 10:04.1f}"
    dec = f"{dec[0]}{dec[1]:02}{colon}{dec[2]:02}{colon}{dec[3]:02}"
    target = parse_target(separator.join([name, ra, dec]), "--target", None, None)
    expected = SkyCoord(ra, dec, unit=(u.hourangle, u.deg))
    assert target[:3] == (name, pytest.approx(expected.ra.deg), pytest.approx(expected.dec.deg))


@given(st.text("0123456789 ,.;:+-hmsd°'\"\t#|eé", max_size=40))
def test_no_line_gives_a_traceback_or_a_place_off_the_sphere(line):
    try:
        target = parse_target(line, "--target", None, None)
    except InputError:
        return
    assert 0 <= target.ra_deg <= 360 and abs(target.dec_deg) <= 90


def test_a_cell_of_several_lines_and_a_total_are_no_targets(tmp_path):
    (path := tmp_path / "targets.csv").write_text(
        'name,note,ra_deg,dec_deg,hours\n"Crab\nnebula","bright,\nand ""big""",83.63,22.01,2\n'
        "M 31,,10.68,41.27,3\nTotal,,,,5\nM 1,,83.63,,1\n"
    )
    with pytest.raises(InputError, match="line 7: it has no declination"):
        read_targets(path, None, None)
    path.write_text(path.read_text().removesuffix("M 1,,83.63,,1\n"))
    found = read_targets(path, None, None)
    assert [each[:3] for each in found] == [("Crab nebula", 83.63, 22.01), ("M 31", 10.68, 41.27)]
