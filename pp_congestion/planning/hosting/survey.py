"""Go through every grid, outage and step of a period, and find the room at each site."""

from collections.abc import Iterator

import numpy as np

from pp_congestion.arrays import Floats, Ints
from pp_congestion.errors import ConvergenceError, InputError
from pp_congestion.planning.hosting.ac import AcScene, ac_scenes
from pp_congestion.planning.hosting.ac_search import narrow_in_ac
from pp_congestion.planning.hosting.dc import DcScene, dc_scenes
from pp_congestion.planning.hosting.room import MOST_MW, Room
from pp_congestion.planning.hosting.variants import Outlook, Sites, Variant
from pp_congestion.progress import progress_bar

FACTOR_ENTRIES = 4_000_000
"""The sites times the branches whose factors are held at once."""
MOST_OUTPUTS = 50_000_000
"""The sites times the steps of a flexible connection."""
MOST_AC_WORK = 2_000_000_000
"""The sites times the outages times the nodes."""
SCOUTS, MARGIN, GUESSES = 96, 1.15, 3
"""So many steps estimate the sizes of a flexible connection. With that margin, they decide which steps are solved."""

Limit = tuple[str, int]


class Survey:
    """It also keeps what it has seen of the grid without new units."""

    def __init__(self, period: Outlook, progress: bool) -> None:
        self.period, self.progress = period, progress
        self.broken: set[Limit] = set()
        self.unsolved = np.zeros(len(period.series), bool)
        """The steps at which the intact grid has no AC solution."""
        self.failed: set[Limit] = set()
        """The outages after which some other step has none."""
        self.supplied, self.interrupted = np.zeros((2, len(period.study.grid.bus)), bool)
        """The buses that a slack reaches at some step, and those that it does not at some step."""

    def scenes(self, sites: Sites, room: Room, steps: Ints, *, together: bool = False) -> Iterator[DcScene | AcScene]:
        """Every state that has one of the steps."""
        for variant in self.period.variants(steps):
            self.supplied |= variant.grid.bus_node >= 0
            self.interrupted |= variant.grid.bus_node < 0
            is_ac = variant.rules.is_ac
            for scene in ac_scenes(variant, sites) if is_ac else dc_scenes(variant, sites, room, together=together):
                self.broken.update(limit_label(variant, k) for k in scene.limits[scene.broken].tolist())
                if scene.outage < 0:
                    self.unsolved[variant.steps] = ~scene.solved
                elif not (scene.solved | self.unsolved[variant.steps]).all():
                    self.failed.add(variant.study.outages.labels[[scene.outage]].pairs()[0])
                yield scene
        if self.unsolved[steps].all():
            raise ConvergenceError(
                "pandapower's AC power flow does not converge even without a new unit. Try flow='dc', pandapower's"
                " diagnostic, or other options through pandapower.set_user_pf_options."
            )

    def room(self, sites: Sites, shape: Floats, most_curtailed: float = 0.0) -> Room:
        """The room for units of this shape, each alone."""
        self._check_size(sites, most_curtailed > 0)
        steps, reach_mw = np.flatnonzero(shape > 0), np.full(len(sites), MOST_MW)
        if most_curtailed and len(steps) > 2 * SCOUTS:
            by_output = steps[np.argsort(shape[steps], kind="stable")]
            scouts = np.sort(by_output[((np.arange(SCOUTS) + 0.5) * len(steps) / SCOUTS).astype(int)])
            scouted = self._fill(sites, shape * np.isin(np.arange(len(shape)), scouts), most_curtailed, reach_mw)
            reach_mw = np.clip(MARGIN * scouted.reach_mw, 1e-3, MOST_MW)
        room = self._fill(sites, shape, most_curtailed, reach_mw)
        for guess in range(GUESSES if most_curtailed else 0):
            at_most_mw = np.minimum(room.sizes_mw(np.array([most_curtailed]))[:, 0], MOST_MW)
            if not len(short := np.flatnonzero(at_most_mw > reach_mw)):
                break
            reach_mw[short] = np.minimum(at_most_mw, 4 * reach_mw if guess < GUESSES - 1 else np.inf)[short]
            room.adopt(short, self._fill(sites[short], shape, most_curtailed, reach_mw[short] * (1 + 1e-6)))
        return room

    def _fill(self, sites: Sites, shape: Floats, most_curtailed: float, reach_mw: Floats) -> Room:
        period, steps, whole = self.period, np.flatnonzero(shape > 0), Room(len(sites), shape, most_curtailed)
        entries = 0 if period.rules.is_ac else len(sites) * len(period.study.grid.branches)
        parts = np.array_split(np.arange(len(sites)), entries // FACTOR_ENTRIES + 1)
        states = len(parts) * len(np.unique(period.group[steps])) * (len(period.study.screen.screened) + 1)
        with progress_bar("Hosting capacity", states, "states", self.progress) as bar:
            for part in parts:
                room = Room(len(part), shape, most_curtailed, reach_mw[part])
                for count, scene in enumerate(self.scenes(sites[part], room, steps), start=1):
                    if scene.outage < 0:
                        own, is_dead = shape[scene.variant.steps], scene.variant.grid.bus_node[sites.bus[part]] < 0
                        room.energy -= np.where(is_dead, own.sum(), own[~scene.solved].sum())
                    narrow_in_ac(scene, room) if isinstance(scene, AcScene) else scene.narrow(room)
                    if count.bit_count() == 1:
                        room.shorten_reach()
                    bar.update()
                room.shorten_reach()
                whole.adopt(part, room)
        return whole

    def _check_size(self, sites: Sites, is_flexible: bool) -> None:
        study, most = self.period.study, np.inf
        if is_flexible:
            most = MOST_OUTPUTS // len(self.period.series)
        if self.period.rules.is_ac:
            most = min(most, MOST_AC_WORK // ((len(study.screen.screened) + 1) * study.grid.n_nodes))
        if len(sites) > max(most, 1):
            raise InputError(
                f"with these steps and outages the study takes at most {max(most, 1):,} buses at a time, not"
                f" {len(sites):,}; name some in buses"
            )


def limit_label(variant: Variant, limit: int) -> Limit:
    """``("line", 3)`` or ``("bus", 7)``."""
    branches = variant.grid.branches
    if limit < len(branches):
        return branches.et[limit], int(branches.element[limit])
    return "bus", int(variant.grid.bus[limit - len(branches)])
