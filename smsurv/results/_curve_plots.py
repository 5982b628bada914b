"""The two curves that most papers show: survival by group, and a hazard ratio over time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import SpecificationWarning

from smsurv._labels import Labels, qualified
from smsurv._messages import check_choice, count, listing, warn
from smsurv._table import read_times
from smsurv.design._raw_blocks import raw_blocks
from smsurv.design._variables import variables_of
from smsurv.prediction._contrasts import Contrast, read_contrast
from smsurv.prediction._drawing import Drawing
from smsurv.prediction._far_rows import far_rows_allowed
from smsurv.prediction._new_rows import needed_columns
from smsurv.prediction._quantity import AtObservedTimes, Quantity, Request
from smsurv.results._effects import Effects
from smsurv.results._exposed import reads_exposures
from smsurv.results._population_checks import warn_of_split_rows
from smsurv.results._populations import Population
from smsurv.results._risk_counts import FittedCounter, subjects_that_change
from smsurv.results._rows import RowAccess
from smsurv.results._selected_populations import (
    warn_of_selected_entrants,
    warn_of_unweighted_uncured,
)
from smsurv.results._standardizing import Standardizing
from smsurv.results._surfaces import read_held_values, typical_value
from smsurv.results._term_plots import CURVE_POINTS

# Each time of an average costs a prediction per row, so many rows get fewer times.
_FINE_POINTS = 200
_COARSE_POINTS = 61
_MANY_ROWS = 2000
# A number is by default compared between these quantiles of the fitted rows.
_QUARTILES = (0.25, 0.75)


def _last_times(access: RowAccess, quantity: Quantity, population: Population) -> list[float]:
    """The end of follow-up in each level of the fitted population."""
    ends = access.follow_up(quantity).stop
    subjects = access.subjects()
    first_rows = access.first_rows()
    if first_rows is not None:
        ends = pd.Series(ends).groupby(subjects).transform("max").to_numpy()[np.sort(first_rows)]
    return [float(ends[rows].max()) for rows in population.members]


def _warn_of_changing_groups(access: RowAccess, population: Population) -> None:
    """Warn that the curves are of the groups at entry, if some subjects later change theirs."""
    columns = list(population.levels.columns)
    if changing := subjects_that_change(access, columns):
        warn(
            f"The level of {listing(columns)} changes during follow-up in "
            f"{count(changing, 'subject')}. The curves keep everyone at their first level, so a "
            "level that nobody starts in has none. For a curve at a stated level, or along a path "
            "of levels, use get_prediction.",
            SpecificationWarning,
        )


def _frame_drawing(
    frame: pd.DataFrame, label: str, time_label: str, labels: Labels, **options: Any
) -> Drawing:
    """The drawing of the ``summary_frame`` of some predictions over time."""
    return Drawing(
        inputs=frame.drop(columns=["predicted", "se", "ci_lower", "ci_upper"]),
        values=frame["predicted"].to_numpy(),
        limits=frame[["ci_lower", "ci_upper"]].to_numpy(),
        label=label,
        time="t",
        time_label=time_label,
        labels=labels,
        **options,
    )


class CurvePlots(Standardizing, Effects):
    """Finished figures of a results class, in one call each."""

    def _default_curve(self, access: RowAccess) -> str:
        quantities = self._engine.quantities
        is_recurrent = access.has_recurrences() and quantities.of_first_event
        if is_recurrent and "mean" in quantities.choices():
            return "mean"
        return quantities.default_average

    def _check_adjustable(self, population: Population, quantity: Quantity) -> None:
        covariates = needed_columns(self._engine.quantities, quantity)
        if not set(population.levels.columns) & set(covariates):
            raise ValueError(
                "adjusted=True gives everyone each level of by= in turn, so by= must name a "
                f"covariate of the model: {listing(covariates) or 'it has none'}."
            )

    @reads_exposures(fitted=True)
    def plot_survival(
        self,
        by: Any = None,
        times: Any = None,
        which: str | None = None,
        *,
        adjusted: bool = False,
        at_risk: Any = True,
        labels: Mapping[Any, Any] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw the model's survival curve for each group, with the numbers at risk below.

        Each curve is an average over the fitted subjects, as in `get_standardized`. It starts at
        the first entry, and it averages over any frailty too.

        Parameters
        ----------
        by : str or list of str, optional
            One curve for each level of these columns.
        times : array_like, optional
            Where to evaluate the curves; by default up to the end of each group's follow-up.
        which : str, optional
            Any quantity of the model. By default the survival; the cumulative incidence in a
            Fine-Gray model; and the mean number of events if they recur.
        adjusted : bool
            Average each curve over all the subjects, as if all had that level, so that the curves
            share one mix of the other covariates. By default each is of its own group alone.
        at_risk, labels
            As in `PredictionResults.plot`.
        alpha : float
            One minus the level of the bands.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.
        **options
            Other arguments of `get_standardized`, such as ``cause``, ``process`` or ``start``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        words = Labels(labels)
        quantities = self._engine.quantities
        access = self._fitted_rows("plot_survival")
        which = self._default_curve(access) if which is None else which
        # `reads_exposures` has already put these into the designs.
        options.pop("exposures", None)
        weights = options.pop("weights", None)
        start = options.pop("start", None)
        draws = {"n_sim": options.pop("n_sim", None), "seed": options.pop("seed", None)}
        request = {"frailty": "group" if quantities.has_random else "marginal", **options}
        quantity = self._quantity(which, **request)
        population = Population.fitted(access, by, weights, None)
        if weights is None:
            warn_of_split_rows(access)
        if weights is None and not adjusted:
            warn_of_unweighted_uncured(self._engine, quantity, population)
        if not start:
            averaged = Population.fitted(access, None, weights, None) if adjusted else population
            warn_of_selected_entrants(self._engine, access, averaged, which)
        _warn_of_changing_groups(access, population)
        if adjusted:
            self._check_adjustable(population, quantity)
        if start is None and times is None:
            which = AtObservedTimes(which)
        if start is None:
            start, _ = quantities.span(quantity)

        frames = []
        for place, last in enumerate(_last_times(access, quantity, population)):
            level = population.level(place)
            rows = slice(None) if adjusted else population.members[place]
            exog = population.frame.iloc[rows].assign(**level)
            points = _FINE_POINTS if len(exog) < _MANY_ROWS else _COARSE_POINTS
            grid = np.linspace(start, max(start, last), points) if times is None else times
            arguments = {"weights": population.weights[rows], "start": start, **draws}
            with far_rows_allowed(times is None and not adjusted):
                average = self.get_standardized(exog, grid, which, **arguments, **request)
            level_columns = pd.DataFrame(level, range(len(average.predicted)))
            frames.append(level_columns.join(average.summary_frame(alpha)))

        label = qualified("adjusted", quantity.label) if adjusted else quantity.label
        if "frailty" in options:
            label = self._with_frailty(label, options["frailty"])
        drawing = _frame_drawing(
            pd.concat(frames, ignore_index=True),
            label,
            self._time_label,
            words,
            steps=quantities.steps,
            null_value=quantity.null_value,
            from_zero=quantity.null_value is None,
        )
        counter = FittedCounter(self._fitted_rows, quantity, [population.levels], by_first_row=True)
        return drawing.plot(ax, at_risk=at_risk, counter=counter)

    def _fitted_column(self, name: str, need: str) -> pd.Series:
        frame = self._fitted_rows(need).sample().kept()
        if name not in frame:
            raise ValueError(f"{name!r} is no column of the fitted data: give its value in at=.")
        return frame[name]

    def _compared_values(
        self, quantity: Quantity, column: str, values: Any, reference: Any
    ) -> tuple[list[Any], Any]:
        """The values of a column that are compared, and their reference, with the defaults."""
        if values is None or reference is None:
            defaults = self._default_values(quantity, column)
            if reference is None:
                reference = defaults[0]
            if values is None:
                values = [value for value in defaults if value != reference]
        return (list(values) if np.ndim(values) else [values]), reference

    def _default_values(self, quantity: Quantity, column: str) -> list[Any]:
        """A factor's levels, the reference first; a number's two values, or its quartiles."""
        for key in quantity.all_hazards:
            design = self._engine.quantities.hazards[key].design
            for variable in variables_of(raw_blocks(design)).values():
                if variable.is_categorical and variable.name == column:
                    return [variable.reference, *variable.other_levels]
        fitted = self._fitted_column(column, "plot_hazard_ratio without values= and reference=")
        fitted = fitted.dropna()
        distinct = sorted(fitted.unique().tolist())
        if len(distinct) == 2 or fitted.dtype.kind not in "iuf":
            return distinct
        lower, upper = np.quantile(fitted.to_numpy(dtype=float), _QUARTILES, method="nearest")
        return [lower, upper] if lower < upper else [distinct[0], distinct[-1]]

    def _columns_that_matter(self, contrast: Contrast, column: str) -> list[str]:
        """The other covariates that do not cancel in the ratio."""
        quantities = self._engine.quantities
        # No id is a typical one, so a history that matters must be named in at=.
        needed = self._covariates(contrast.quantity)
        if contrast.proportional:
            (key,) = contrast.quantity.all_hazards
            blocks = raw_blocks(quantities.hazards[key].design)
            partners = {
                name for block in blocks if column in block.columns for name in block.columns
            }
            needed = [name for name in needed if name in partners]
        return [name for name in needed if name != column]

    def _ratio_label(self, rate: Quantity, words: Labels) -> str:
        """What the ratios of a rate are called. One that mixes several hazards has its own name."""
        if len(rate.hazards) > 1:
            return f"{rate.label} ratio"
        (key,) = rate.hazards
        measure = words.name(self._engine.quantities.ratio_name(key))
        return measure if key is None else f"{measure} ({self._outcome(key, words)})"

    def plot_hazard_ratio(
        self,
        variable: str,
        values: Any = None,
        reference: Any = None,
        times: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        at_risk: Any = False,
        labels: Mapping[Any, Any] | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Any = None,
        **options: Any,
    ) -> Any:
        """Draw the hazard ratio of one covariate over time, on a log axis.

        It is flat unless the formula lets the effect vary, as ``s(t, by=arm)`` does. In other
        models it is their own ratio, as in `effects_table`. `get_contrast` gives the numbers.

        Parameters
        ----------
        variable : str
            A column that the model reads.
        values : scalar or list, optional
            A line for each. By default each other level of a factor, the higher of a number's two
            values, or else its upper quartile.
        reference : scalar, optional
            By default the reference level, the lower of two values, or the lower quartile.
        times : array_like, optional
            By default the whole follow-up.
        at : dict, optional
            Values of the covariates that interact with `variable`. By default their medians or
            commonest levels, which the title states.
        at_risk, labels, alpha, simultaneous, ax
            As in `PredictionResults.plot`.
        **options
            Other arguments of `get_contrast`, such as ``cause``, ``frailty`` or ``exposures``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        words = Labels(labels)
        quantities = self._engine.quantities
        selectors = {name: value for name, value in options.items() if name != "exposures"}
        contrast = read_contrast(quantities, Request("hazard_ratio", **selectors))
        quantity = contrast.quantity
        covariates = needed_columns(quantities, quantity)
        if not covariates:
            raise ValueError("There is no covariate, so there is no ratio to draw.")
        check_choice("variable", variable, covariates)
        are_all_defaults = all(given is None for given in (values, reference, times, at))
        values, reference = self._compared_values(quantity, variable, values, reference)
        held = read_held_values(at, ())
        for name in held:
            check_choice("A key of at", name, [name for name in covariates if name != variable])
        for name in self._columns_that_matter(contrast, variable):
            if name not in held:
                need = f"plot_hazard_ratio without {name!r} in at="
                held[name] = typical_value(self._fitted_column(name, need))

        # A hazard may be singular at the first time.
        default_grid = np.linspace(*quantities.span(quantity), CURVE_POINTS + 1)[1:]
        grid = default_grid if times is None else read_times(times)
        with far_rows_allowed(are_all_defaults):
            ratios = self.get_contrast(
                {**held, variable: values}, {**held, variable: reference}, grid, **options
            )
        label = self._ratio_label(quantity, words)
        if "frailty" in options:
            label = self._with_frailty(label, options["frailty"])
        drawing = _frame_drawing(
            ratios.summary_frame(alpha, simultaneous),
            label,
            self._time_label,
            words,
            null_value=1.0,
            title=_ratio_title(variable, values, reference, held, words),
        )
        compared = [pd.DataFrame({variable: [reference, *values]})]
        counter = FittedCounter(self._fitted_rows, quantity, compared, [variable])
        return drawing.plot(ax, at_risk=at_risk, counter=counter)


def _ratio_title(
    variable: str, values: Sequence[Any], reference: Any, held: Mapping[str, Any], words: Labels
) -> str:
    """What is compared with what. With several values, the legend names them."""
    title = f"Against {words.describe({variable: reference})}"
    if len(values) == 1:
        title = (
            f"{words.describe({variable: values[0]})} against {words.level(variable, reference)}"
        )
    return f"{title} ({words.describe(held)})" if held else title
