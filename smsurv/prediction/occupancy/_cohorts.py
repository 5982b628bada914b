"""People who entered a state together: how they leave it, and the panels that can follow them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction.occupancy._clocks import BESIDE, SMALLEST_JUMP, Instants
from smsurv.prediction.occupancy._convolution import Mesh
from smsurv.prediction.occupancy._course import Course, Move

# The `Mesh.roughness` allowed in a rate of moves. The integral's error is far smaller.
ROUGHNESS = 1e-4
# Panels are halved at most this many times over, and not beyond this number.
MOST_HALVINGS = 20
MOST_PANELS = 120
# Panels shrink by a factor of four towards 0, which follows an exponential of any rate, and any
# power of the time. They go on until the first holds at most this cumulative intensity: the first
# figure if an intensity may be infinite at 0, and the second otherwise.
_SINGULAR_SHARES = 0.25 ** np.arange(1, 61)
_REGULAR_SHARES = _SINGULAR_SHARES[:14]
_SINGULAR_FIRST_PANEL = 1e-5
_REGULAR_FIRST_PANEL = 1.0


class Departures(NamedTuple):
    """The chance S of still being in a state, and the density ``S q`` of each move out of it."""

    staying: Dual
    leaving: dict[Move, Dual]


def departures(
    course: Course, source: int, entered: Floats, since: Instants, until: Instants
) -> Departures:
    """How those who entered `source` at `entered`, and are still there at `since`, leave it.

    The results have the shape of `until`, (size, n). The others have that shape, or one column.
    """
    evaluator = course.evaluator
    exits = course.exits(source)
    cumulative = [evaluator.cumulative(move.key, entered, since, until) for move in exits]
    staying = Dual.add_all(cumulative).decay()
    leaving = {}
    for move in exits:
        density = evaluator.intensity(move.key, entered, until) * staying
        leaving[move] = density.zero_where(staying.value == 0)
    return Departures(staying, leaving)


@dataclass(frozen=True, eq=False)
class Cohort:
    """Those who entered `source` at `entered`, followed from `present` until `end` at most."""

    course: Course
    source: int
    entered: float
    present: float
    end: float

    @property
    def is_first(self) -> bool:
        """Whether it is followed from the start of the course."""
        return bool(self.present == self.course.start[0, 0])

    @property
    def _entries(self) -> Floats:
        return np.full((self.course.evaluator.size, 1), self.entered)

    def _after(self, delays: Floats) -> Instants:
        """The instants that come some delays, of shape (n,), after the present: (size, n)."""
        delays = np.tile(np.minimum(delays, self.end - self.present), (len(self._entries), 1))
        times = np.minimum(self.present + delays, self.end)
        return Instants(times, (self.present - self.entered) + delays)

    def departures(self, delays: Floats) -> Departures:
        """How they leave, some delays after the present."""
        now = self._after(np.zeros(1))
        return departures(self.course, self.source, self._entries, now, self._after(delays))

    @cached_property
    def kinks(self) -> Floats:
        """The delays at which an intensity is not smooth, in all the rows alike."""
        evaluator = self.course.evaluator
        now = self._after(np.zeros(1))
        last = self._after(np.full(1, np.inf))
        shared = []
        for move in self.course.exits(self.source):
            kinks = evaluator.kinks(move.key, self._entries, now, last)
            delays, rows = np.unique(kinks[np.isfinite(kinks)], return_counts=True)
            shared.append(delays[rows >= evaluator.size])
        kinks = np.concatenate(shared)
        return np.unique(kinks[(kinks > 0) & (kinks < self.end - self.present)])

    @cached_property
    def jumps(self) -> Floats:
        """The kinks at which an intensity jumps. The nodes could miss those, but not the others."""
        if not len(self.kinks):
            return self.kinks
        before = self._after(self.kinks * (1 - BESIDE))
        after = self._after(self.kinks * (1 + BESIDE))
        evaluator = self.course.evaluator
        has_jump = np.zeros(len(self.kinks), dtype=bool)
        for move in self.course.exits(self.source):
            left = evaluator.log_intensity(move.key, self._entries, before).value
            right = evaluator.log_intensity(move.key, self._entries, after).value
            has_jump |= (np.abs(right - left) > SMALLEST_JUMP).any(axis=0)
        return self.kinks[has_jump]

    def graded_cuts(self, length: float) -> Floats:
        """Ever smaller shares of `length`, down to a delay by which few enough have left."""
        keys = [move.key for move in self.course.exits(self.source)]
        if self.course.evaluator.singular(keys):
            delays = length * np.append(1, _SINGULAR_SHARES)
            allowed = _SINGULAR_FIRST_PANEL
        else:
            delays = length * np.append(1, _REGULAR_SHARES)
            allowed = _REGULAR_FIRST_PANEL
        too_late = (self.departures(delays).staying.value < np.exp(-allowed)).any(axis=0)
        return delays[: too_late.sum() + 1]

    def roughness(self, mesh: Mesh) -> Floats:
        """The largest roughness of the densities on each panel that ends by the `end`.

        Panels in which a later cohort meets a jump are left out: no mesh of the sojourn can suit
        all the entries there, and the mesh of the entries has the jump as an edge.
        """
        leaving = self.departures(mesh.nodes).leaving
        densities = np.vstack([density.value for density in leaving.values()])
        roughness = np.nan_to_num(mesh.roughness(densities)).max(axis=0)
        if not self.is_first:
            unmet = np.setdiff1d(self.jumps, mesh.edges)
            roughness[np.searchsorted(mesh.edges, unmet) - 1] = 0
        return np.where(mesh.edges[1:] <= self.end - self.present, roughness, 0)


def mesh_for(cohorts: Sequence[Cohort], cuts: Floats, length: float) -> Mesh:
    """Panels of the delays up to `length`, with these `cuts`, that follow each cohort's leaving."""
    graded = [cohort.graded_cuts(length) for cohort in cohorts]
    # Cohorts that enter later meet the jumps of the data's own clock at other delays.
    first = [cohort for cohort in cohorts if cohort.is_first]
    jumps = [cohort.jumps for cohort in first]
    kinks = np.concatenate([np.zeros(0), *(cohort.kinks for cohort in first)])
    mesh = Mesh.of(np.concatenate([cuts, *graded, *jumps]), length)
    for _ in range(MOST_HALVINGS):
        rough = np.zeros(len(mesh.edges) - 1, dtype=bool)
        for cohort in cohorts:
            rough |= cohort.roughness(mesh) > ROUGHNESS
        if not rough.any() or len(rough) + rough.sum() > MOST_PANELS:
            break
        mesh = mesh.halved(rough, kinks)
    return mesh
