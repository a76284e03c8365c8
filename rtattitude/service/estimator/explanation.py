"""The filter's condition in an operator's words and figures."""

import math
from collections.abc import Mapping

from rtattitude.geometry.vector import ARCSEC
from rtattitude.navigation.navigator import Mode, Navigator
from rtattitude.sensors.gyro.bank import GyroBank
from rtattitude.service.estimator.position_input import PositionInput
from rtattitude.sky.astrometry import sun_angle_deg


def why_no_fix(navigator: Navigator, problems: Mapping[str, str]) -> str | None:
    """`problems` has the latest of each aiding sensor, by topic."""
    if navigator.mode in (Mode.TRACKING, Mode.STARS_ONLY):
        return None
    if (ahead_s := navigator.fixes_ahead_s or 0.0) > 1.0:
        return f"the fixes are stamped {ahead_s:.1f} s ahead of the gyro. Check their clocks."
    if problems:
        return " ".join(f"{topic}: {why.rstrip('.')}." for topic, why in problems.items())
    if navigator.mode is Mode.COARSE and not navigator.fusion.precise:
        return None
    if navigator.mode in (Mode.COASTING, Mode.COARSE):
        return (
            "no star or tracker packets are coming."
            if navigator.fusion.precise
            else "no packets are coming from the coarse sensors."
        )
    return "it is waiting for a fix, and for a gyro packet of the same time."


def cause_of_mode(navigator: Navigator, before: Mode, problems: Mapping[str, str]) -> str:
    mode, state = navigator.mode, navigator.state
    if mode is Mode.SEARCHING or state is None:
        return "the filter has been restarted, and has no attitude."
    if mode is Mode.STARS_ONLY:
        return "there is a fix, and no gyro." if before is Mode.SEARCHING else "the gyro is silent."
    if mode is Mode.TRACKING:
        return "the gyro is back." if before is Mode.STARS_ONLY else "a fix has been fused."
    if mode is Mode.COARSE:
        why = why_no_fix(navigator, problems) or ""
        return f"the coarse sensors hold the attitude. {why}".rstrip()
    if state.is_assumed:
        return "the attitude was given by hand, and no fix has confirmed it."
    return why_no_fix(navigator, problems) or ""


def filter_indicators(
    navigator: Navigator, bank: GyroBank, position: PositionInput
) -> dict[str, float]:
    """Those quality indicators that the filter can give now."""
    values, state, gps_ns = {}, navigator.state, position.fix_ns
    if gps_ns is not None and navigator.now_ns:
        values["gps_age_s"] = max(navigator.now_ns - gps_ns, 0) * 1e-9
    if bank.units and (discord := bank.discord) is not None:
        values["gyro_discord"] = discord
    if state is None:
        return values
    roll, *across = (math.sqrt(each) / ARCSEC for each in state.stated_rad2().diagonal())
    values |= {"sigma_across_arcsec": max(across), "sigma_roll_arcsec": roll}
    values["fix_age_s"] = (state.t_ns - max(navigator.fused_ns, navigator.aiding.last_ns)) * 1e-9
    values["sun_angle_deg"] = sun_angle_deg(
        position.observer.sky_at(state.t_ns), state.q_icrs_from_body
    )
    if noise_px := [
        px for each in state.statuses.values() if (px := getattr(each.noise, "sigma_px", None))
    ]:
        values["star_noise_px"] = max(noise_px)
    if not navigator.gyro_is_silent:
        values["innovation"] = float(state.aux["mean_nis"])
        values["gyro_noise_factor"] = math.sqrt(state.aux["noise_scale"])
    return values
