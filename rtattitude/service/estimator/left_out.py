"""Names the coarse sensors that the filter is leaving out. A glint or two is no news."""

from collections.abc import Iterator

from rtattitude.bus.operations import Level
from rtattitude.config.settings import Config
from rtattitude.navigation.out_of_sequence import Applied
from rtattitude.navigation.outcome import Verdict

_NEWS_AFTER_NS = 2 * 10**9


class LeftOut:
    def __init__(self, config: Config) -> None:
        self._names, self._named = list(config.aiding), set[str]()
        self._riders = {
            joint: {name for name, each in config.coarse.items() if each.on == joint}
            for joint in config.joints
        }
        self.encoders: dict[str, str] = {}  # what is wrong with them, by topic

    def news_of(self, applied: Applied) -> Iterator[tuple[Level, str]]:
        fix, outcome, _ = applied
        name, state = self._names[fix.rank], outcome.state
        memory = state and state.status(fix.rank).coarse
        is_long = memory and fix.t_ns - (memory.gated_ns or fix.t_ns) >= _NEWS_AFTER_NS
        if outcome.remounted_rad is not None:
            yield (
                Level.YELLOW,
                f"{name} keeps contradicting the stars, and is being calibrated anew",
            )
        elif outcome.verdict.is_good and name in self._named:
            self._named.remove(name)
            yield Level.GREEN, f"{name} agrees with the filter again"
        elif outcome.verdict is Verdict.GATED and is_long and name not in self._named:
            self._named.add(name)
            yield Level.YELLOW, f"{name} contradicts the filter, and is left out"
        for joint, riders in self._riders.items():
            topic, text = f"encoder/{joint}", "all the sensors on it contradict the filter"
            if not (riders and riders <= self._named):
                self.encoders.pop(topic, None)
            elif topic not in self.encoders:
                self.encoders[topic] = text
                yield Level.YELLOW, f"joints.{joint}: {text}, so its encoder may be wrong"
