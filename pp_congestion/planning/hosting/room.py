"""The room that the limits leave at each site. It starts unbounded, and every state of the grid narrows it."""

import numpy as np

from pp_congestion.arrays import Floats, Ints, largest_by

NO_LIMIT, NO_SOLUTION = -1, -2
"""In place of a limit, which is the position of a branch or, counting on from the last branch, that of a bus."""
LEAST_MW, MOST_MW = 1e-6, 1e7
"""Less than the first is no capacity, and more than the second is unlimited."""


class Room:
    """Sizes are MW at a ``shape`` of 1, and outputs are the MW at one step.

    Args:
        most_curtailed: the largest share of curtailed energy that will be asked for; 0 for a firm connection.
        reach_mw: the sizes beyond which nothing has to be known.
    """

    def __init__(self, count: int, shape: Floats, most_curtailed: float = 0.0, reach_mw: Floats | None = None) -> None:
        self.shape, self.most_curtailed, self.is_flexible = shape, most_curtailed, most_curtailed > 0
        self.firm_mw = np.full(count, np.inf)
        self.step, self.outage, self.limit = np.zeros(count, np.int64), np.full(count, -1), np.full(count, NO_LIMIT)
        """What stops the firm size."""
        self.reach_mw = np.full(count, MOST_MW) if reach_mw is None else np.minimum(reach_mw, MOST_MW)
        self.energy = np.full(count, shape.sum())
        """The sum of the shape over the steps at which each site is supplied."""
        cells = count, len(shape) * self.is_flexible
        self.output_mw = np.full(cells, np.inf)
        """The most that each site may give at each step; inf where that is beyond its reach."""
        self.step_outage, self.step_limit = np.full(cells, -1, np.int32), np.full(cells, NO_LIMIT, np.int32)

    def narrow(self, site: Ints, step: Ints, output_mw: Floats, outage: int, limit: Ints) -> None:
        """Take in the most that sites may give at steps, each pair once, in one state of the grid."""
        output_mw = np.where(output_mw < LEAST_MW, 0.0, output_mw)
        size_mw = output_mw / self.shape[step]
        least = largest_by(site, -size_mw)
        least = least[size_mw[least] < (1 - 1e-9) * np.minimum(self.firm_mw[site[least]], MOST_MW)]
        own = site[least]
        self.firm_mw[own], self.step[own] = size_mw[least], step[least]
        self.outage[own], self.limit[own] = outage, limit[least]
        if not self.is_flexible:
            self.reach_mw[own] = size_mw[least]
        elif (lower := output_mw < self.output_mw[site, step]).any():
            cell = site[lower], step[lower]
            self.output_mw[cell], self.step_outage[cell], self.step_limit[cell] = output_mw[lower], outage, limit[lower]

    def narrow_steps(self, site: int, steps: Ints, output_mw: Floats, outage: int, limit: Ints) -> None:
        """The same for one site, where most steps are of no concern."""
        lower = output_mw < np.minimum(self.reach_mw[site] * self.shape[steps], self.output_mw[site, steps])
        if lower.any():
            self.narrow(np.full(lower.sum(), site), steps[lower], output_mw[lower], outage, limit[lower])

    def shorten_reach(self) -> None:
        """Forget about the sizes that would be curtailed too much by what is known so far."""
        if self.is_flexible:
            self.reach_mw = np.minimum(self.reach_mw, self.sizes_mw(np.array([self.most_curtailed]))[:, 0] * (1 + 1e-6))

    def sizes_mw(self, shares: Floats) -> Floats:
        """The largest sizes that lose no more than these shares of their energy, shape (sites, shares).

        A size S loses ``S * shape - output`` at the steps where that is positive: a convex, piecewise linear function.
        So it keeps within a share exactly if it does for each of the lines that the pieces lie on.
        """
        sizes_mw = np.full((len(self.firm_mw), len(shares)), np.inf)
        for site, output_mw in enumerate(self.output_mw):
            steps, allowed = np.flatnonzero(np.isfinite(output_mw)), shares * self.energy[site]
            steps = steps[np.argsort(output_mw[steps] / self.shape[steps])]
            slope = self.shape[steps].cumsum()[:, None] - allowed
            kept_mw = output_mw[steps].cumsum()[:, None]
            bounds = np.divide(kept_mw, slope, out=np.full(slope.shape, np.inf), where=slope > 1e-12 * allowed)
            sizes_mw[site] = bounds.min(axis=0, initial=np.inf)
        return sizes_mw

    def curtailed(self, size_mw: Floats) -> tuple[Floats, Floats]:
        """For a size at each site, the sum of the MW lost over the steps, and the number of those steps."""
        lost_mw = np.maximum(np.where(np.isfinite(size_mw), size_mw, 0.0)[:, None] * self.shape - self.output_mw, 0.0)
        return lost_mw.sum(axis=1), (lost_mw > 1e-9 * size_mw[:, None]).sum(axis=1) * 1.0

    def adopt(self, sites: Ints, other: "Room") -> None:
        """Take over the room that has been found anew for some of the sites."""
        for name in vars(self).keys() - {"shape", "most_curtailed", "is_flexible"}:
            getattr(self, name)[sites] = getattr(other, name)
