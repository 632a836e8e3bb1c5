"""The room in AC: raise each site's output from 0 until a limit breaks, for many sites and steps at once."""

import numpy as np

from pp_congestion.arrays import Bools, Complexes, Floats, Ints
from pp_congestion.planning.hosting.ac import AcScene, Probe
from pp_congestion.planning.hosting.room import LEAST_MW, NO_LIMIT, NO_SOLUTION, Room
from pp_congestion.planning.hosting.scene import along

ACCURACY, FLEXIBLE_ACCURACY, COLLAPSE_ACCURACY, TAP_ACCURACY = 1e-4, 1e-3, 2e-3, 2e-3
"""The share by which an output may be too low: firm, at one of many curtailed steps, before the power flow loses its
solution, and before a tap moves."""
MOST_ROUNDS = 80
SECANT_ROUNDS = 6
"""From then on every other round halves the bracket, as a controller can make the values jump."""
SAMPLE = 32
"""The steps that are solved for every site. Of longer periods, the others are first estimated from these."""
SAFETY = 2.0
"""A step is not solved if its estimate keeps clear of the limits by so many times the sample's largest error."""


def narrow_in_ac(scene: AcScene, room: Room) -> None:
    """Narrow the room of every site."""
    sites = scene.sites
    live = (scene.variant.grid.bus_node[sites.bus] >= 0) & (room.reach_mw > 0)
    for own in scene.chunks(np.flatnonzero(live)) if scene.solved.any() else ():
        _Search(scene, room, own).run()


def first_crossing(values: Complexes, slopes: Complexes, near: Floats, far: Floats) -> tuple[Floats, Ints]:
    """After how many MW a value leaves its disc if all go straight on, and which value that is.

    ``near`` is the radius for values whose way leads through that disc, and ``far`` is for the others.
    """
    speed, onward, size = along(slopes, slopes), along(values, slopes), along(values, values)
    root = onward**2 - speed * (size - near**2)
    root = np.where(root < 0, root + speed * (far**2 - near**2), root)
    with np.errstate(all="ignore"):
        mw = np.where((speed > 1e-22) & (root >= 0), (np.sqrt(root) - onward) / speed, np.inf)
    return (mw.min(axis=1), mw.argmin(axis=1)) if mw.shape[1] else (np.full(len(mw), np.inf), np.zeros(len(mw), int))


class _Search:
    """For some ``sites`` of the room. A ``site`` below is a position among these, and a ``step`` one of the scene."""

    def __init__(self, scene: AcScene, room: Room, sites: Ints) -> None:
        self.scene, self.room, self.sites = scene, room, sites
        self.shape, self.injections = room.shape[scene.variant.steps], scene.variant.injections(scene.sites[sites])
        self.slopes = scene.slopes(self.injections)
        self.lenient = np.abs(self.slopes) <= scene.variant.rules.threshold * scene.full_effect + 1e-9

    def run(self) -> None:
        scene, every = self.scene, np.arange(len(self.sites))
        sample = steps = scene.strained
        if len(steps) > 2 * SAMPLE:
            by_output = steps[np.argsort(-self.shape[steps], kind="stable")]
            spread = np.linspace(0, len(steps) - 1, SAMPLE // 2).astype(int)
            sample = np.unique(np.r_[steps[spread], by_output[spread]])
        for part in (sample[:1], sample[1:]):
            site, step = np.tile(every, len(part)), np.repeat(part, len(every))
            for own in scene.chunks(np.arange(len(site))):
                self._narrow(site[own], step[own], self.slopes[site[own]])
        for each in every.tolist() if len(sample) < len(steps) else ():
            self._narrow_other_steps(each, sample)

    def _narrow_other_steps(self, site: int, sample: Ints) -> None:
        """Solve the steps that may break a limit, the most likely first, as each firm answer rules out others."""
        scene, room, is_open = self.scene, self.room, self.scene.solved.copy()
        is_open[sample], count = False, len(is_open) if room.is_flexible else SAMPLE // 2
        while is_open.any() and (reach_mw := room.reach_mw[self.sites[site]]) > 0:
            steps, slope = self._suspects(site, sample, reach_mw, np.flatnonzero(is_open))
            for own in scene.chunks(steps[:count]):
                self._narrow(np.full(len(own), site), own, np.tile(slope, (len(own), 1)))
            if len(steps) <= count:
                return
            is_open[steps[:count]], count = False, 16 * count

    def _suspects(self, site: int, sample: Ints, size_mw: float, steps: Ints) -> tuple[Ints, Complexes]:
        """The steps at which this size may break a limit, and the mean change of the values per MW."""
        scene, output_mw = self.scene, size_mw * self.shape
        probe = scene.probe(sample, output_mw[sample, None] * self.injections[site])
        if not probe.solved.all():
            return steps[np.argsort(-self.shape[steps], kind="stable")], self.slopes[site]
        change = probe.values - scene.base[sample]
        slope = output_mw[sample] @ change / (output_mw[sample] @ output_mw[sample])
        margin = SAFETY * np.abs(change - output_mw[sample, None] * slope).max(axis=0) + scene.jump
        of = np.flatnonzero(scene.peak + output_mw.max() * np.abs(slope) + margin > scene.radius)
        base = scene.base[np.ix_(steps, of)]
        values, bounds = base + output_mw[steps, None] * slope[of], scene.bounds(base, self.lenient[site, of], of)
        excess = scene.beyond(values, base, bounds, of)
        near = np.flatnonzero((excess + margin[of] > 0).any(axis=1))
        worst = (excess[near] / (np.abs(slope[of]) + 1e-12)).max(axis=1, initial=-np.inf) / self.shape[steps[near]]
        return steps[near[np.argsort(-worst, kind="stable")]], slope

    def _narrow(self, site: Ints, step: Ints, slopes: Complexes) -> None:
        room, scene = self.room, self.scene
        most_mw = room.reach_mw[self.sites[site]] * self.shape[step]
        if room.is_flexible:
            most_mw = np.minimum(most_mw, room.output_mw[self.sites[site], scene.variant.steps[step]])
        site, step, slopes, most_mw = (each[most_mw > 0] for each in (site, step, slopes, most_mw))
        output_mw, limit = self._raise(site, step, slopes, most_mw)
        if scene.before.taps.size and np.isfinite(broken_mw := self._between_taps(site, step, output_mw)).any():
            own = np.isfinite(broken_mw)
            output_mw[own], limit[own] = self._raise(site[own], step[own], slopes[own], broken_mw[own])
        stopped = limit != NO_LIMIT
        limit[limit >= 0] = scene.limits[limit[limit >= 0]]
        steps = scene.variant.steps[step[stopped]]
        room.narrow(self.sites[site[stopped]], steps, output_mw[stopped], scene.outage, limit[stopped])

    def _raise(self, site: Ints, step: Ints, slopes: Complexes, most_mw: Floats) -> tuple[Floats, Ints]:
        """The most that holds, up to ``most_mw``, and the value that stops it: a secant method within a bracket."""
        scene, count = self.scene, len(site)
        accuracy = FLEXIBLE_ACCURACY if self.room.is_flexible else ACCURACY
        base, start, slopes = scene.base[step], scene.before.voltage[step], slopes.copy()
        far = scene.bounds(base, self.lenient[site])
        outwards = along(self.slopes[site], base) > 0
        near = np.where(outwards, far, scene.radius)
        low_mw, high_mw, limit = np.zeros(count), np.full(count, np.inf), np.full(count, NO_LIMIT)

        worsened = outwards & ~self.lenient[site] & (np.abs(base) > scene.radius + scene.tolerance)
        if (blocked := worsened.any(axis=1)).any():
            limit[blocked] = (np.abs(self.slopes[site]) / (scene.full_effect + 1e-12) * worsened)[blocked].argmax(
                axis=1
            )
        rows, last, last_mw = np.flatnonzero(~blocked), base.copy(), np.zeros(count)
        aim_mw = first_crossing(base[rows], slopes[rows], near[rows], far[rows])[0] * (1 - accuracy / 2)
        mw = np.minimum(
            np.where(np.isfinite(aim_mw), np.maximum(aim_mw, LEAST_MW), 1e3 * scene.nudge_mw), most_mw[rows]
        )
        for round_ in range(MOST_ROUNDS):
            if not len(rows):
                break
            probe = self._probe(site[rows], step[rows], mw, start[rows])
            broken = self._broken(probe, base[rows], far[rows])
            holds, solved = broken == NO_LIMIT, rows[probe.solved]
            low_mw[rows[holds]], start[rows[holds]] = mw[holds], probe.voltage[holds]
            high_mw[rows[~holds]], limit[rows[~holds]] = mw[~holds], broken[~holds]
            with np.errstate(all="ignore"):
                slopes[solved] = (probe.values[probe.solved] - last[solved]) / (mw - last_mw[rows])[probe.solved, None]
            last[solved], last_mw[solved] = probe.values[probe.solved], mw[probe.solved]

            more_mw, next_limit = first_crossing(last[rows], slopes[rows], near[rows], far[rows])
            low, high = low_mw[rows], high_mw[rows]
            free = holds & (mw >= most_mw[rows])
            close = holds & ~free & (np.abs(more_mw) <= accuracy * mw)
            limit[rows[close]] = next_limit[close]
            width = np.where(limit[rows] == NO_SOLUTION, COLLAPSE_ACCURACY, accuracy)
            going = ~(free | close | (high - low <= width * low) | (high < LEAST_MW))

            aim_mw = (last_mw[rows] + more_mw) * (1 - accuracy / 2)
            trusted = (aim_mw > low) & (aim_mw < high) & probe.solved & (round_ < SECANT_ROUNDS or round_ % 2 == 1)
            halved_mw = np.where(
                np.isfinite(high), np.where(low > 0, np.sqrt(low * high.clip(max=1e30)), high / 4), 16 * mw
            )
            mw = np.minimum(np.where(trusted, np.minimum(aim_mw, 16 * mw), halved_mw), most_mw[rows])[going]
            rows = rows[going]
        return low_mw * np.where(limit == NO_SOLUTION, 1 - COLLAPSE_ACCURACY, 1.0), limit

    def _between_taps(self, site: Ints, step: Ints, top_mw: Floats) -> Floats:
        """The least output found to break a limit below ``top_mw``, as one can just before a tap moves; else inf."""
        scene, broken_mw = self.scene, np.full(len(site), np.inf)
        if not len(rows := np.flatnonzero(top_mw > 0)):
            return broken_mw
        low, high = np.zeros(len(rows)), top_mw[rows]
        low_taps, high_taps = scene.before.taps[step[rows]], self._probe(site[rows], step[rows], high).taps
        while True:
            moves = (low_taps != high_taps).any(axis=1) & (high - low > TAP_ACCURACY * top_mw[rows])
            if not (moves := moves & (low < broken_mw[rows])).any():
                return broken_mw
            rows, low, high, low_taps, high_taps = (each[moves] for each in (rows, low, high, low_taps, high_taps))
            middle, base = (low + high) / 2, scene.base[step[rows]]
            probe = self._probe(site[rows], step[rows], middle)
            fails: Bools = self._broken(probe, base, scene.bounds(base, self.lenient[site[rows]])) != NO_LIMIT
            np.minimum.at(broken_mw, rows[fails], middle[fails])
            rows, low, high = np.tile(rows, 2), np.r_[low, middle], np.r_[middle, high]
            low_taps, high_taps = np.vstack([low_taps, probe.taps]), np.vstack([probe.taps, high_taps])

    def _probe(self, site: Ints, step: Ints, output_mw: Floats, start: Complexes | None = None) -> Probe:
        return self.scene.probe(step, output_mw[:, None] * self.injections[site], start)

    def _broken(self, probe: Probe, base: Complexes, bounds: Floats) -> Ints:
        """The value that has gone furthest in each state, if one has gone too far."""
        excess = np.pad(self.scene.excess(probe.values, base, bounds), ((0, 0), (1, 0)))
        return np.where(probe.solved, excess.argmax(axis=1) - 1, NO_SOLUTION)
