"""A flight's coarse sensors as fixes, cut into windows just as they are live."""

import numpy as np

from rtattitude.ground.reconstruct.flight import Flight, Window
from rtattitude.ground.reconstruct.inputs.places import places_at
from rtattitude.mekf import tuning
from rtattitude.sensors.coarse.fix import CoarseFix, CoarseFixMaker
from rtattitude.sensors.coarse.sensor import CoarseSensor
from rtattitude.sensors.coarse.windows import READING, Cut, Windower
from rtattitude.sky.observer import Observer, Site


class CoarseFixes:
    def __init__(self, flight: Flight) -> None:
        self._flight, self._maker = flight, CoarseFixMaker(len(flight.config.coarse))
        self._windowers = {
            each: Windower() for each in flight.sensors if isinstance(each, CoarseSensor)
        }

    def within(self, window: Window, observer: Observer) -> list[CoarseFix]:
        """For each of the flight's windows in turn."""
        cuts = [(sensor, cut) for sensor in self._windowers for cut in self._cuts(sensor, window)]
        cuts.sort(key=lambda each: (each[1].t_ns, each[0].rank))
        if not (cuts):
            return []
        return [
            self._maker.fix_of(sensor, cut, observer.sky_at(cut.t_ns), site)
            for (sensor, cut), site in zip(
                cuts, self._sites([cut.t_ns for _, cut in cuts], observer), strict=True
            )
            if site
        ]

    def _sites(self, times_ns: list[int], observer: Observer) -> list[Site | None]:
        """The observer's own are too far apart to show an acceleration."""
        if not len(self._flight.places):
            return [observer.site_at(t_ns) for t_ns in times_ns]
        rows = places_at(self._flight.places, np.array(times_ns)).sites.tolist()
        return [
            Site(lat, lon, height_m, (north, east, down))
            for lat, lon, height_m, north, east, down in rows
        ]

    def _cuts(self, sensor: CoarseSensor, window: Window) -> list[Cut]:
        flight, (start_ns, end_ns) = self._flight, window[1:]
        rows = flight.records(flight.aiding[sensor.rank], start_ns, end_ns)
        cuts = self._windowers[sensor].add(rows[list(READING.names or ())].astype(READING))
        if not sensor.joint.name:
            return cuts
        encoder, reach_ns = flight.intake.encoders[sensor.joint.name], 2 * tuning.COMPANION_AGE
        read, kept = flight.records(encoder, start_ns - reach_ns, end_ns + reach_ns), []
        read_ns, read_rad = np.ascontiguousarray(read["t_ns"]), read["values"][:, 0]
        for cut in cuts:
            angles_rad = sensor.joint.angles_at(cut.readings["t_ns"], read_ns, read_rad)
            if angles_rad is not None:
                cut.readings["angle_rad"] = angles_rad
                kept.append(cut)
        return kept
