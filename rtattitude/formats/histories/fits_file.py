"""A history as a FITS table with the columns of Chandra's ASPSOL (Aspect Toolbook, 2000)."""

from collections.abc import Iterator
from importlib.metadata import version
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from rtattitude.arrays import Array, Floats, Ints
from rtattitude.extras import needed
from rtattitude.formats.histories.columns import (
    BIAS,
    BIAS_SIGMA,
    DRIFT,
    DRIFT_SIGMA,
    SIGMAS,
    VERSION,
    About,
    Q,
    Rows,
    plain_ascii,
)
from rtattitude.formats.time_scales import tai_ahead_s

# Chandra's time is TT, in seconds from the start of 1998.
_MJD_REFERENCE, _REFERENCE_NS, _TT_AHEAD_OF_TAI_S = 50_814.0, 883_612_800 * 10**9, 32.184
_BLOCK_BYTES, _READ_ROWS = 2_880, 100_000
_DRIFTS = ("dy", "dz", "dtheta", "dy_err", "dz_err", "dtheta_err")
_UNITS = {
    **{"time": "s", "t_ns": "ns", "sigma_arcsec": "arcsec"},
    **dict.fromkeys(("ra", "dec", "roll", "ra_err", "dec_err", "roll_err", "az", "el"), "deg"),
    **{name: "deg" if "theta" in name else "mm" for name in _DRIFTS},
    **dict.fromkeys(("bias_rate", "bias_err"), "deg/s"),
}


class FitsWriter:
    """Rows go straight to the file, and the header is written again once they are counted."""

    def __init__(self, file: BinaryIO, about: About) -> None:
        self._fits, self._file, self._about = needed("astropy.io.fits", "FITS"), file, about
        self._header: Any = None
        self._count, self._span_s = 0, (np.inf, -np.inf)
        self._good_ns: list[tuple[int, int]] = []
        file.write(self._fits.PrimaryHDU().header.tostring().encode())

    def add(self, rows: Rows) -> None:
        table = _as_records(_aspect_columns(rows))
        if self._header is None:
            self._header = self._header_for(table, "ASPSOL", _UNITS)
            self._file.write(self._header.tostring().encode())
        self._file.write(table.view(np.uint8).data)
        self._count += len(table)
        self._span_s = (
            min(self._span_s[0], table["time"].min()),
            max(self._span_s[1], table["time"].max()),
        )

    def set_good_times(self, spans_ns: list[tuple[int, int]]) -> None:
        self._good_ns = spans_ns

    def finish(self) -> None:
        file, (start_s, stop_s) = self._file, map(float, self._span_s)
        self._pad()
        good_s = _mission_s(np.array(self._good_ns, np.int64).reshape(-1, 2))
        good = _as_records({"START": good_s[:, 0], "STOP": good_s[:, 1]})
        header = self._header_for(good, "GTI", {"START": "s", "STOP": "s"})
        header.update(TSTART=start_s, TSTOP=stop_s)
        file.write(header.tostring().encode() + good.tobytes())
        self._pad()
        self._header.update(NAXIS2=self._count, TSTART=start_s, TSTOP=stop_s)
        file.seek(_BLOCK_BYTES)
        file.write(self._header.tostring().encode())

    def _pad(self) -> None:
        self._file.write(bytes(-self._file.tell() % _BLOCK_BYTES))

    def _header_for(self, table: Array, name: str, units: dict[str, str]) -> Any:
        header, about = self._fits.BinTableHDU(table[:1].copy(), name=name).header, self._about
        for number, column in enumerate(table.dtype.names or (), 1):
            if column in units:
                header[f"TUNIT{number}"] = units[column]
        header.update(
            NAXIS2=len(table),
            CREATOR=f"rtattitude {version('rtattitude')}",
            FORMVERS=(VERSION, "of rtattitude's history"),
            TELESCOP=plain_ascii(about.vehicle),
            INSTRUME=plain_ascii(about.frame or "body"),
            ASPTYPE=about.method.upper(),
            RADESYS="ICRS",
            TIMESYS="TT",
            TIMEUNIT="s",
            MJDREF=_MJD_REFERENCE,
            TSTART=0.0,
            TSTOP=0.0,
        )
        return header


def read_fits(path: Path) -> Iterator[Rows]:
    with needed("astropy.io.fits", "FITS").open(path) as units:
        table = units["ASPSOL"].data
        for first in range(0, len(table), _READ_ROWS):
            part = table[first : first + _READ_ROWS]
            columns = np.hstack([part["q_att"], part["sigma_arcsec"]]).astype(np.float64).T
            yield {"t_ns": part["t_ns"].astype(np.int64)} | dict(
                zip((*Q, *SIGMAS), columns, strict=True)
            )


def _mission_s(t_ns: Ints) -> Floats:
    return (t_ns - _REFERENCE_NS) * 1e-9 + (tai_ahead_s(t_ns) + _TT_AHEAD_OF_TAI_S)


def _aspect_columns(rows: Rows) -> Rows:
    def side_by_side(names: tuple[str, ...]) -> Floats:
        return np.column_stack([rows[name] for name in names])

    # A turn about +Z moves the boresight toward +Y, and one about +Y moves it toward -Z.
    about_x, about_y, about_z = (rows[name] / 3600 for name in SIGMAS)
    sine, cosine = np.sin(np.radians(rows["roll_deg"])), np.cos(np.radians(rows["roll_deg"]))
    shared = 2 * sine * cosine * rows["correlation_yz"] * about_y * about_z
    columns = {"time": _mission_s(rows["t_ns"])}
    columns |= {name: rows[f"{name}_deg"] for name in ("ra", "dec", "roll")}
    columns["ra_err"] = np.sqrt((cosine * about_z) ** 2 + (sine * about_y) ** 2 + shared)
    columns["dec_err"] = np.sqrt((sine * about_z) ** 2 + (cosine * about_y) ** 2 - shared)
    columns["roll_err"], nothing = about_x, np.zeros(len(about_x))
    columns |= {
        name: rows.get(ours, nothing)
        for name, ours in zip(_DRIFTS, (*DRIFT, *DRIFT_SIGMA), strict=True)
    }
    columns |= {"q_att": side_by_side(Q), "bias_rate": side_by_side(BIAS) / 3600}
    columns |= {"bias_err": side_by_side(BIAS_SIGMA) / 3600, "sigma_arcsec": side_by_side(SIGMAS)}
    columns |= {name: rows[f"{name}_deg"] for name in ("az", "el") if f"{name}_deg" in rows}
    columns |= {name: column for name, column in rows.items() if name.startswith("p_")}
    return columns | {"t_ns": rows["t_ns"], "flags": rows["flags"].astype(np.int32)}


def _as_records(columns: Rows) -> Array:
    fields = [
        (name, each.dtype.newbyteorder(">"), each.shape[1:]) for name, each in columns.items()
    ]
    table = np.empty(len(next(iter(columns.values()))), fields)
    for name, column in columns.items():
        table[name] = column
    return table
