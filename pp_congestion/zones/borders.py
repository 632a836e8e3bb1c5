"""Improve connected zones by moving their borders.

Merging neighbours decides early and for good which zone a bus belongs to, when the zones' means are not yet known.
"""

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.zones.partition import DECIMALS, Boxes, Places, renumber

MAX_PASSES = 50


def move_borders(places: Places, values: Floats, parts: Ints, labels: Ints) -> Ints:
    """Move connected ``parts`` to a neighbouring zone while that lowers the squared distances from the zones' means.

    This is Hartigan's rule for k-means. A move that would empty a zone or cut it in two is not made.
    """
    own, zones, links = Boxes.around(values, parts), Boxes.around(values, labels), places.links(parts)
    zone = labels[np.unique(parts, return_index=True)[1]]
    a, b = (parts[ends] for ends in places.edges)
    mean, count = zones.mean, zones.count
    for _ in range(MAX_PASSES):
        before, across = zone.copy(), zone[a] != zone[b]
        for part in np.union1d(a[across], b[across]).tolist():
            home, size = zone[part], own.count[part]
            others = np.array(sorted({zone[other] for other in links[part]} - {home}))
            if not len(others) or count[home] == size:
                continue
            saved = ((own.mean[part] - mean[home]) ** 2).sum() * count[home] / (count[home] - size)
            added = ((own.mean[part] - mean[others]) ** 2).sum(axis=1) * count[others] / (count[others] + size)
            if np.sqrt(added.min()) < np.sqrt(saved) - 10.0**-DECIMALS and _can_leave(part, zone, links):
                zone[part] = others[added.argmin()]
                for changed, by in ((home, -size), (zone[part], size)):
                    count[changed] += by
                    mean[changed] += by / count[changed] * (own.mean[part] - mean[changed])
        if np.array_equal(zone, before):
            break
    return renumber(zone[parts])


def _can_leave(part: int, zone: Ints, links: list[set[int]]) -> bool:
    """Whether the part's neighbours in its zone reach each other without it."""
    home = zone[part]
    missing = {other for other in links[part] if zone[other] == home}
    queue = [missing.pop()]
    seen = {part, *queue}
    for reached in queue:
        missing.discard(reached)
        if not missing:
            return True
        new = [other for other in links[reached] - seen if zone[other] == home]
        seen.update(new)
        queue += new
    return False
