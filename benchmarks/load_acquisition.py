"""The IPS's trackers on random fields: how often a load locks on, and that a wrong one doesn't."""

import numpy as np

from benchmarks.report import Report
from tests.support.flights import adding, fly
from tests.support.plans import TRACKERS, held, load_order, pointing_for

FIELDS, WRONG_LOADS_EACH = 200, 10


def flown_with(flight, pointing):
    return fly(flight, tamper=adding((0.0, load_order(pointing))))


def main():
    report = Report(f"Acquiring from a load that is 0.5° off, on {FIELDS} fields for 5 s")
    for label, most_stars in (("every star", None), ("one star each", 1)):
        flights = [held(seed, 5.0, most_stars) for seed in range(FIELDS)]
        plans = [(f, plan) for f in flights if (plan := pointing_for(f, 0.5)).cameras_guided]
        blind = sum(bool(fly(each).attitudes) for each, _ in plans)
        runs = [flown_with(each, plan) for each, plan in plans]
        locked = [each for each in runs if each.attitudes]
        report.note(f"{label}: locked on with no load", f"{blind} of {len(plans)}")
        report.note(f"{label}: with the load", f"{len(locked)} of {len(plans)}")
        triplets = [r for r in runs if all(r.status.cameras[name].stars for name in TRACKERS)]
        share = 100 * np.mean([bool(each.attitudes) for each in triplets])
        report.check(f"  of the {len(triplets)} with a star in each", share, at_least=95, unit=" %")
        errors = np.median([each.rms_arcsec() for each in locked], axis=0)
        report.note("  median errors, in roll and across", f"{errors.round(1)}″")
        report.check("  worst error", max(r.sigmas_off.max() for r in locked), at_most=6, unit="σ")

    # A third are far off, and the rest have the right target at the wrong roll, or are near misses.
    tries = wrong = 0
    for flight in (held(seed, 1.0) for seed in range(FIELDS)):
        for k in range(WRONG_LOADS_EACH):
            off_deg, turn = [(30.0 + k, None), (6.0 + 9 * k, np.eye(3)[0]), (3.0 + k / 3, None)][
                k % 3
            ]
            if (plan := pointing_for(flight, off_deg, turn)).cameras_guided:
                flown = flown_with(flight, plan)
                tries += 1
                wrong += bool(flown.attitudes) and flown.sigmas_off.max() > 6
    report.check(f"false locks, of {tries} loads that are 3° to 69° off", wrong, at_most=0)
    report.finish()


if __name__ == "__main__":
    main()
