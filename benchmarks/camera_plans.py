"""`plan camera` against full simulations, for three unlike cameras."""

from benchmarks.report import Report
from tests.support.designs import TRIALS, measure_flights, measure_frames

FRAMES, FLIGHTS = 1_000, 11
LIMITS = {"limiting_mag": 0.3, "blind_percent": 5, "tracking_percent": 5}


def main():
    report = Report(f"Predicted and simulated: {FRAMES} frames, and {FLIGHTS} flights")
    for name, trial in TRIALS.items():
        report.note(name, "")
        for each in (trial.starved(), trial):
            predicted, frames = each.predicted(), measure_frames(each, FRAMES)._asdict()
            for key, limit in LIMITS.items():
                label = f"  {predicted['exposure_s']:g} s, {key}: "
                label += f"{predicted[key]:.3g} and {frames[key]:.3g}"
                report.check(label, abs(predicted[key] - frames[key]), at_most=limit)
        (across, roll), flown = measure_flights(trial, FLIGHTS)
        report.note("  flights that locked on in their first quarter", flown)
        for key, measured in (("across_arcsec", across), ("roll_arcsec", roll)):
            label = f"  {key}: {predicted[key]:.3g} and {measured:.3g}"
            report.check(label, predicted[key] / measured, at_least=0.7, at_most=1.3, unit="×")
    report.finish()


if __name__ == "__main__":
    main()
