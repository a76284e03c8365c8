"""The plots of a focal-plane survey."""

import numpy as np

from rtattitude.formats.report_page import ReportPage
from rtattitude.geometry.vector import ARCSEC
from rtattitude.ground.calibrate.focal_plane.filter import SurveyFit
from rtattitude.ground.calibrate.focal_plane.manoeuvres import Prepared
from rtattitude.ground.calibrate.focal_plane.states import FRAME


def draw(survey: Prepared, found: SurveyFit, name: str, page: ReportPage) -> None:
    centroids, residuals = survey.centroids, found.residuals_rad / ARCSEC
    t_s, is_science = (centroids["t_ns"] - centroids["t_ns"][0]) * 1e-9, centroids["sensor"] == name
    places = np.vstack([each.places_rad for each in survey.manoeuvres])[is_science] / ARCSEC

    page.section(
        "Residuals", "Measured less fitted, once each manoeuvre's attitude error is taken out."
    )
    with page.plots("residuals against time", 2, 1) as panels:
        for axis, panel in enumerate(panels):
            for sensor in dict.fromkeys(centroids["sensor"].tolist()):
                own = centroids["sensor"] == sensor
                panel.plot(t_s[own], residuals[own, axis], ".", label=sensor if axis == 0 else None)
            panel.set(ylabel=f"along {'ZY'[axis]}, ″")
        panels[-1].set(xlabel="s")
    with page.plots("residuals across the array", 1, 2, 3.0) as panels:
        for axis, panel in enumerate(panels):
            panel.plot(places[:, axis], residuals[is_science, axis], ".")
            panel.set(xlabel=f"along {'ZY'[axis]} from the array's centre, ″", ylabel="″")

    page.section(
        "Convergence",
        "The largest correction of each iteration; and the frame's sigmas after each manoeuvre, "
        "which show what more of them would gain.",
    )
    with page.plots("convergence", 1, 2, 3.0) as (steps, sigmas):
        steps.semilogy(np.arange(len(found.steps)) + 1, found.steps, "o-")
        steps.set(xlabel="iteration", ylabel="sigmas")
        for letter, own in zip("XYZ", found.sigmas[:, FRAME].T / ARCSEC, strict=True):
            sigmas.semilogy(np.arange(len(own)) + 1, own, "o-", label=f"about {letter}")
        sigmas.set(xlabel="manoeuvre", ylabel="″")
