"""Hazards along paths of changing covariates, so that a model's formulas apply to them."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np

from smsurv._types import Floats
from smsurv.prediction._dual import Dual
from smsurv.prediction._evaluator import HazardEvaluator
from smsurv.prediction._paths import Paths


class PathEvaluator(HazardEvaluator):
    """Subjects whose hazard at any time is that of the segment that they are then in.

    A cumulative hazard is the sum of those of the segments. Gradients are kept in the raw
    coefficients, since the segments share no local ones. The first covariates also hold before the
    path begins, where the selection by a frailty reads them.

    Parameters
    ----------
    segments : HazardEvaluator
        That of the paths' segments, under `raw`.
    paths : Paths
    raw : ndarray of shape (raw,) or (draws, raw)
    steps : bool
        Whether the cumulative hazards are step functions.
    """

    table: Paths

    def __init__(self, segments: HazardEvaluator, paths: Paths, raw: Floats, steps: bool) -> None:
        super().__init__({}, paths, raw, range(raw.shape[-1]))
        self._segments = segments
        self._steps = steps
        self._lower = self.table.lower[:, None].copy()
        self._lower[self.table.firsts] = -np.inf
        self._upper = self.table.upper[:, None].copy()
        self._upper[self.table.lasts] = np.inf

    def _in_segments(self, times: Floats) -> Floats:
        """Each subject's times, for each of its segments, moved to the nearest time within it."""
        return np.clip(times[self.table.owners], self._lower, self._upper)

    def _by_subject(self, of_segments: Dual) -> Dual:
        """The sum over each subject's segments, with its gradient in the raw coefficients."""
        in_raw = self._segments.jacobian(of_segments).reshape(*of_segments.value.shape)
        firsts = self.table.firsts
        return Dual(np.add.reduceat(in_raw.value, firsts), np.add.reduceat(in_raw.gradient, firsts))

    def _of_current_segment(self, of_segments: Dual, times: Floats) -> Dual:
        times = times[self.table.owners]
        elsewhere = (times <= self._lower) | (times > self._upper)
        return self._by_subject(of_segments.zero_where(elsewhere))

    def log_hazard(self, key: Hashable, times: Floats) -> Dual:
        """The logarithm of the hazard `key` at `times`."""
        of_segments = self._segments.log_hazard(key, self._in_segments(times))
        return self._of_current_segment(of_segments, times)

    def hazard(self, key: Hashable, times: Floats) -> Dual:
        """The hazard `key` at `times`."""
        of_segments = self._segments.hazard(key, self._in_segments(times))
        return self._of_current_segment(of_segments, times)

    def between(self, key: Hashable, lower: Floats, upper: Floats) -> Dual:
        """The cumulative hazard over each interval (lower, upper]."""
        lower = self._in_segments(lower)
        return self._by_subject(self._segments.between(key, lower, self._in_segments(upper)))

    def cumhaz(self, key: Hashable, start: Floats, times: Floats) -> Dual:
        """The cumulative hazard from `start` to each of `times`."""
        lower = self._in_segments(start)
        upper = self._in_segments(times)
        if not self._steps:
            return self._by_subject(self._segments.cumhaz(key, lower, upper))
        # A step baseline's error is exact from any one start, but is rounded where two stretches
        # meet. So each segment is a difference of two stretches from the subject's own start.
        start = start[self.table.owners]
        to_upper = self._segments.cumhaz(key, start, np.maximum(upper, start))
        to_lower = self._segments.cumhaz(key, start, np.maximum(lower, start))
        return self._by_subject(to_upper - to_lower.zero_where(lower <= start))

    def singular(self, keys: Sequence[Hashable]) -> bool:
        """Whether any of these hazards is not smooth at time 0."""
        return self._segments.singular(keys)

    def cuts(
        self, keys: Sequence[Hashable], start: Floats, times: Floats, graded: bool = True
    ) -> Floats:
        """The cuts of all of a subject's segments, among which are their starts. NaN pads them."""
        paths = self.table
        start = self._in_segments(start)
        of_segments = self._segments.cuts(keys, start, self._in_segments(times), graded)
        cuts = np.full((self.size, paths.counts.max(), of_segments.shape[1]), np.nan)
        place_in_path = np.arange(len(paths.owners)) - paths.firsts[paths.owners]
        cuts[paths.owners, place_in_path] = of_segments
        return cuts.reshape(self.size, -1)

    def integral(
        self,
        integrand: Callable[[Floats], Dual],
        keys: Sequence[Hashable],
        start: Floats,
        times: Floats,
        decay: Callable[[Floats], Dual] | None = None,
        cuts: Floats | None = None,
    ) -> Dual:
        """Integrate a function of time from `start` to each of `times`."""
        if self._steps:
            return self.step_integral(integrand, keys, start, times)
        return super().integral(integrand, keys, start, times, decay, cuts)
