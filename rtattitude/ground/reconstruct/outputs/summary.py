"""A reconstruction in a few lines, for the terminal and the report."""

from collections.abc import Iterator

import numpy as np

from rtattitude.ground.reconstruct.outputs.digest import Digest
from rtattitude.ground.reconstruct.outputs.ellipse import confidence_ellipse
from rtattitude.ground.reconstruct.outputs.intervals import Interval
from rtattitude.ground.reconstruct.solve import Tallies


def summary_of(
    method: str, digest: Digest, intervals: list[Interval], tallies: Tallies, sensors: list[str]
) -> Iterator[tuple[str, str]]:
    def seconds(kind: str) -> float:
        return sum(each.stop_ns - each.start_ns for each in intervals if each.kind == kind) * 1e-9

    rows, (x, y, z) = digest.rows.rows, digest.median_sigmas_arcsec()
    shared = np.median(rows["correlation_yz"]) * y * z
    minor, major, _ = confidence_ellipse(np.array([[y * y, shared], [shared, z * z]]))
    start = str(np.datetime64(intervals[0].start_ns, "ns"))[:19]
    yield (
        "method",
        method + (f", in windows of {tallies.window_s:.3g} s" if tallies.window_s else ""),
    )
    yield "rows", f"{digest.count}, over {seconds('aspect'):.1f} s from {start} UTC"
    yield "median sigma", f"{y:.3g}″ and {z:.3g}″ across the boresight, {x:.3g}″ in roll"
    yield "99.7 % ellipse", f"{minor:.3g}″ × {major:.3g}″"
    yield "good time", f"{seconds('good'):.1f} s, of which {seconds('stable'):.1f} s is stable"
    for rank, counts in sorted(tallies.census.counts.items()):
        used, recovered = counts["used"], counts["recovered"]
        offered = max(counts["offered"], used)
        text = f"{used} of {offered} used, {recovered} of them only with hindsight"
        yield (
            sensors[rank],
            text + (f": {tallies.reasons[rank]}" if not used and rank in tallies.reasons else ""),
        )
        if rank in tallies.learned:
            yield f"{sensors[rank]}, learned", tallies.learned[rank]
    if tallies.edited_samples or tallies.filled_samples:
        yield "gyro samples", f"{tallies.edited_samples} edited, {tallies.filled_samples} filled"
    if digest.flagged:
        shares = (
            f"{str(flag.name).lower()} {100 * count / digest.count:.3g} %"
            for flag, count in sorted(digest.flagged.items())
        )
        yield "flagged", ", ".join(shares)
