"""One data set with one call of a model."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

import smsurv
from crossed.cohorts import CENTRES, LAST_TIME, TIME_COLUMNS, columns_among
from crossed.variants import Variant

# The years at which to predict: within the follow-up of both strata, and one on a tie and a break.
TIMES = np.array([0.55, 1.0, 1.7])
# The knots of a smooth of time and the breaks of a piecewise-constant hazard, in years.
BREAKS = np.array([0.0, 1.0, 1.625, LAST_TIME])
# The neighbours of each centre, which a formula reads from here. The last has no patients.
RING = {
    centre: [(centre - 1) % (CENTRES + 1), (centre + 1) % (CENTRES + 1)]
    for centre in range(CENTRES + 1)
}


class _WithExposures:
    """Results whose methods get the histories, so that no check need know of them."""

    def __init__(self, results, exposures):
        self._results = results
        self._exposures = exposures

    def __getattr__(self, name):
        member = getattr(self._results, name)
        if inspect.ismethod(member) and "exposures" in inspect.signature(member).parameters:
            return partial(member, exposures=self._exposures)
        return member


@dataclass(frozen=True, eq=False)
class Study:
    """What a user has and types. Features and checks make altered copies of it.

    Attributes
    ----------
    variant : Variant
    rows : DataFrame
        The data in their plain form, and in years.
    new : DataFrame
        The covariates of a few subjects, to predict for.
    terms : tuple of str
        Of the right side. ``{breaks}`` stands for `BREAKS` in the unit of time, and
        ``{year}`` for the length of a year.
    options, fit_options : dict
        For ``from_formula`` and for ``fit``.
    frailties : tuple of str
        The values of ``frailty=`` to predict with.
    unit : float
        The units of time per year, as the model sees them.
    disguises : tuple of callable
        Each changes the form of the frame before the model sees it, and none of its meaning.
    """

    variant: Variant
    rows: pd.DataFrame
    new: pd.DataFrame
    terms: tuple[str, ...]
    options: Mapping
    fit_options: Mapping
    frailties: tuple[str, ...]
    unit: float = 1.0
    disguises: tuple[Callable, ...] = ()

    def with_options(self, **options):
        return replace(self, options={**self.options, **options})

    def with_fit_options(self, **fit_options):
        return replace(self, fit_options={**self.fit_options, **fit_options})

    @property
    def formula(self):
        cohort = self.variant.cohort
        left = cohort.left_with_start if self.rows["start"].any() else cohort.left
        right = " + ".join(self.terms).format(breaks=(BREAKS * self.unit).tolist(), year=self.unit)
        return f"{left} ~ {right}"

    @property
    def times(self):
        return TIMES * self.unit

    @property
    def rows_in_unit(self):
        rows = self.rows.copy()
        rows[columns_among(TIME_COLUMNS, rows)] *= self.unit
        rows[columns_among(["rate"], rows)] /= self.unit
        return rows

    def frame(self):
        """The data as the user holds them."""
        frame = self.rows_in_unit
        for disguise in self.disguises:
            frame = disguise(frame)
        return frame

    @cached_property
    def data(self):
        """The very frame that the model is given."""
        return self.frame()

    @cached_property
    def results(self):
        options = {
            name: value(self.unit) if callable(value) else value
            for name, value in self.options.items()
        }
        model_class = getattr(smsurv, self.variant.model)
        model = model_class.from_formula(self.formula, self.data, **options)
        return self.with_exposures(model.fit(n_jobs=1, **self.fit_options))

    def with_exposures(self, results):
        """Some results, which predict under the study's exposures if it has any."""
        if "exposures" not in self.options:
            return results
        return _WithExposures(results, self.options["exposures"](self.unit))

    @property
    def is_robust(self):
        """Whether the errors come from a sandwich or a bootstrap."""
        return self.results.cov_type.startswith(("cluster", "bootstrap"))

    def predict(self, quantity, times=None, frailty="zero", **arguments):
        """The estimates for the new rows, of shape (rows, times)."""
        times = self.times if times is None else times
        values = self.results.predict(
            self.new, times, frailty=frailty, **quantity.request, **arguments
        )
        return values.reshape(len(self.new), -1)

    def describe(self):
        """The call, as a user would type it."""
        arguments = ", ".join([repr(self.formula), "data", *self._keywords(self.options)])
        fit_arguments = ", ".join(self._keywords(self.fit_options))
        return f"{self.variant.model}.from_formula({arguments}).fit({fit_arguments})"

    def _keywords(self, options):
        for name, value in options.items():
            text = f"{value.__name__}({self.unit})" if callable(value) else repr(value)
            yield f"{name}={text}"
