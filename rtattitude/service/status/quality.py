"""Quality indicators against their yellow and red limits, after Chandra's ASPQUAL."""

from collections.abc import Mapping

from rtattitude.bus.operations import Indicator
from rtattitude.config.settings import Config
from rtattitude.service.status.history import CountHistory

_FIXES_SPAN_S, _MINUTE_S = 10.0, 60.0


def indicators(
    config: Config, of_filter: Mapping[str, float], gyro: str | None, history: CountHistory
) -> dict[str, Indicator]:
    """Those that have a value. `gyro` is the unit in use."""
    values = dict(of_filter)
    topics = config.aiding_topics[: len(config.precise) or None]  # each coarse one has its health
    fixes = history.recent(topics, _FIXES_SPAN_S)[0]
    rejected = fixes["gated"] + fixes["unidentified"] + fixes["frozen"]
    if judged := rejected + fixes["fused"] + fixes["reset"]:
        values["rejected_percent"] = 100 * rejected / judged
    if gyro is not None:
        samples = history.recent([f"gyro/{gyro}"], _MINUTE_S)[0]
        values["gyro_glitches_per_min"] = samples["glitches"]
        values["gyro_gaps_per_min"] = samples["gaps"]
    return {
        name: Indicator.of(value, *limits)
        for name, limits in config.limits
        if limits and (value := values.get(name)) is not None
    }
