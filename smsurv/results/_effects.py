"""The effects of a results object: their table, their forest plot, and pairs of levels."""

from collections.abc import Hashable, Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import MultiCompResult, t_test_multi
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from smsurv._labels import Labels
from smsurv._messages import check_choice, listing, show, warn
from smsurv._types import Floats
from smsurv.design._variables import Variable
from smsurv.prediction._evaluator import FittedHazard
from smsurv.prediction._results import normal_quantile
from smsurv.results._effect_contrasts import DesignEffects, EffectOptions
from smsurv.results._effect_table import (
    Effect,
    Ratio,
    effects_frame,
    estimate_ratio,
    runs_to_infinity,
)
from smsurv.results._forest import draw_forest
from smsurv.results._inference import Inference
from smsurv.results._predicting import Predicting

# From a variable's name to the step of its ratio, and from a column to its value or values.
Steps = Mapping[str, float] | None
HeldValues = Mapping[str, Any] | None


def _read_options(per: Steps, at: HeldValues, labels: Any) -> EffectOptions:
    for name, given in (("per", per), ("at", at)):
        if given is not None and not isinstance(given, Mapping):
            raise ValueError(f"{name} must be a dict by variable, such as {{'age': 10}}.")
    for name, step in (per or {}).items():
        if not (isinstance(step, int | float | np.number) and np.isfinite(step) and step != 0):
            raise ValueError(f"In per, {name!r} must be a number other than 0, not {show(step)}.")
    values = {}
    for name, given in (at or {}).items():
        values[name] = list(dict.fromkeys(given)) if np.ndim(given) else [given]
        if not values[name]:
            raise ValueError(f"In at, {name!r} holds no value.")
    return EffectOptions(per or {}, values, Labels(labels))


def _check_names(argument: str, given: Any, known: Sequence[str], kind: str) -> None:
    unknown = [name for name in given if name not in known]
    if unknown:
        choices = listing(dict.fromkeys(known), 20) or "there are none"
        raise ValueError(f"{argument} names {listing(unknown)}, but it takes {kind}: {choices}.")


class Effects(Predicting, Inference):
    """The ratios that a fit estimates."""

    def _hazards_with_designs(self) -> Mapping[Hashable, FittedHazard]:
        return self._engine.quantities.hazards

    def _design_effects(self, options: EffectOptions) -> dict[Hashable, DesignEffects]:
        """The effects in each of the model's hazards."""
        estimated = abs(self._record.design) @ np.ones(len(self._record.names)) > 0
        quantities = self._engine.quantities
        return {
            key: DesignEffects(hazard.design, estimated[hazard.columns], quantities, options)
            for key, hazard in self._hazards_with_designs().items()
        }

    def _in_parameters(self, key: Hashable, weights: Floats) -> Floats:
        """A contrast of one hazard's raw coefficients, as a contrast of the parameters."""
        return weights @ self._record.design[self._hazards_with_designs()[key].columns]

    def _outcome(self, key: Hashable, labels: Labels) -> str:
        """The words for one of several hazards, such as "cause 1" or "death"."""
        return "" if key is None else labels.outcome(self._engine.quantities.selector, key)

    def _effects(self, options: EffectOptions, alpha: float) -> list[tuple[Effect, Sequence[str]]]:
        """Each effect, with the names of its variables in the formula."""
        normal_quantile(alpha)
        record = self._settled()
        if record.failure is not None:
            message = f"The fit did not converge: {record.failure}. Do not rely on these ratios."
            warn(message, ConvergenceWarning)
        labels = options.labels
        effects: list[tuple[Effect, Sequence[str]]] = []
        for key, design_effects in self._design_effects(options).items():
            outcome = self._outcome(key, labels)
            measure = labels.name(self._engine.quantities.ratio_name(key))
            for names, variable, given, level, weights, note in design_effects.contrasts():
                ratio = Ratio()
                if weights is not None:
                    contrast = self._in_parameters(key, weights)
                    if runs_to_infinity(record, contrast):
                        note = "no finite estimate"
                    else:
                        ratio = estimate_ratio(record, contrast, alpha)
                words = labels.name(note)
                effect = Effect(
                    outcome, measure, variable, given, level, ratio, words, len(names) > 1
                )
                effects.append((effect, names))
        return effects

    def _variables(self) -> list[Variable]:
        """The variables of all the model's hazards."""
        by_hazard = self._design_effects(EffectOptions()).values()
        return [variable for effects in by_hazard for variable in effects.variables.values()]

    def effects_table(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        per: Steps = None,
        at: HeldValues = None,
        labels: Mapping[Any, Any] | None = None,
        alpha: float = 0.05,
        formatted: bool = False,
    ) -> pd.DataFrame:
        """The effect of each variable as a ratio, with its limits and p-value.

        Each level of a factor is compared with its reference level, whatever the formula's coding.
        A variable in an interaction has a ratio for each level of the other variable, and further
        rows give the ratios of those ratios. A variable whose effect is smooth, or varies with
        time, has a note in place of a ratio: use `plot_hazard_ratio` or `get_contrast`. With a
        frailty or a random effect, the ratios compare rows in which it is equal.

        A boolean is shown as a factor. So is a number with two values, such as 0 and 1, if `labels`
        names one of them; otherwise a column of 0 and 1 has one row, "1 vs 0". A level with no
        events has the note "no finite estimate".

        Parameters
        ----------
        variables : str or list of str, optional
            Show only these, and the interactions among them.
        per : dict, optional
            The step of a numeric variable, such as ``{"age": 10}``; by default one unit.
        at : dict, optional
            The value or values of a column at which to give the effects that interact with it.
            By default each level of a factor, both values of a number that has two, and zero for
            any other number.
        labels : dict, optional
            The words to show, as in `PredictionResults.plot`. They rename the headings too.
        alpha : float
            One minus the level of the intervals.
        formatted : bool
            Give rounded text, with the limits in one column, for ``to_latex(escape=True)``.

        Returns
        -------
        DataFrame
            The first column is named for the ratio, such as ``"hazard ratio"``; then come
            ``ci_lower``, ``ci_upper``, ``pvalue`` and ``note``. The index has ``variable`` and
            ``level``; also ``outcome`` with several hazards, and ``given`` with interactions. If
            the ratios are of several kinds, the column is ``"ratio"``, and the index has
            ``measure``.

        Examples
        --------
        >>> import smsurv
        >>> data = smsurv.datasets.load("cancer")
        >>> res = smsurv.CoxModel.from_formula("Surv(t, dead) ~ age + sex", data).fit()
        >>> res.effects_table(per={"age": 10}).index.tolist()
        [('age', 'per 10'), ('sex', 'female'), ('sex', 'male')]
        """
        options = _read_options(per, at, labels)
        (effects,) = _chosen_effects([self], variables, options, alpha)
        return effects_frame(effects, alpha, formatted, options.labels)

    def plot_forest(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        per: Steps = None,
        at: HeldValues = None,
        labels: Mapping[Any, Any] | None = None,
        alpha: float = 0.05,
        ax: Any = None,
    ) -> Any:
        """Draw the ratios of `effects_table` on a log axis, with their figures beside them.

        `smsurv.plot_forest` draws several fits together.

        Parameters
        ----------
        variables, per, at, labels, alpha
            As in `effects_table`.
        ax : matplotlib.axes.Axes, optional
            Where to draw; by default a new figure.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plot_forest([self], variables, per=per, at=at, labels=labels, alpha=alpha, ax=ax)

    def _main_effects(self) -> dict[str, tuple[Hashable, DesignEffects, Variable]]:
        """The categorical variables, by the labels of the terms that hold them alone."""
        factors = {}
        for key, effects in self._design_effects(EffectOptions()).items():
            for variable in effects.variables.values():
                if variable.is_categorical and len(variable.blocks[0].factors) == 1:
                    prefix = "" if key is None else f"{key}:"
                    factors[prefix + variable.factor.expression.text] = (key, effects, variable)
        return factors

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> MultiCompResult:
        """Test the log ratio between each two levels of a factor, allowing for multiple tests.

        Parameters
        ----------
        *args, **kwargs
            As in statsmodels: ``term_name, method="hs", alpha=0.05, factor_labels=None``. The
            term is labelled as in `wald_test_terms`, and its factor may be in no other term.

        Returns
        -------
        statsmodels.stats.contrast.MultiCompResult
            Its ``result_frame`` has a row per pair, with the corrected p-values.
        """
        return self._test_pairs(*args, **kwargs)

    def _test_pairs(
        self,
        term_name: str,
        method: str | Sequence[str] = "hs",
        alpha: float = 0.05,
        factor_labels: Sequence[str] | None = None,
    ) -> MultiCompResult:
        factors = self._main_effects()
        if not factors:
            raise ValueError("The model has no factor whose levels could be compared.")
        check_choice("term_name", term_name, factors)
        key, effects, variable = factors[term_name]
        if len(variable.blocks) > 1 or not effects.can_change_alone(variable):
            raise ValueError(
                f"{term_name} is also in another term, so its levels have no single ratio. Use "
                "effects_table or get_contrast."
            )
        names = variable.levels if factor_labels is None else list(factor_labels)
        if len(names) != len(variable.levels):
            raise ValueError(f"factor_labels must name each of {listing(variable.levels)}.")
        at_levels = [self._in_parameters(key, raw) for raw in effects.at_each_level(variable)]
        pairs = list(combinations(range(len(names)), 2))
        contrasts = np.array([at_levels[second] - at_levels[first] for first, second in pairs])
        pair_names = [f"{names[second]}-{names[first]}" for first, second in pairs]
        frame = t_test_multi(self, contrasts, method, alpha, contrast_names=pair_names)
        return MultiCompResult(
            result_frame=frame,
            contrasts=contrasts,
            term=term_name,
            contrast_labels=pair_names,
            term_encoding_matrix=np.array(at_levels),
        )


def _chosen_effects(
    fits: Sequence[Effects], variables: Any, options: EffectOptions, alpha: float
) -> list[list[Effect]]:
    """The effects of each fit that `variables` keeps. A name must be known to one of the fits."""
    known = [variable for fit in fits for variable in fit._variables()]
    numbers = [variable.name for variable in known if variable.is_number]
    _check_names("per", options.per, numbers, "the numeric variables")
    columns = [column for variable in known for column in variable.columns]
    _check_names("at", options.at, columns, "the columns of the covariates")

    by_fit = [fit._effects(options, alpha) for fit in fits]
    shown = [name for effects in by_fit for _, names in effects for name in names]
    if variables is not None:
        wanted = [variables] if isinstance(variables, str) else list(variables)
        _check_names("variables", wanted, shown, "the variables of the table")
        shown = wanted
    if not shown:
        raise ValueError("There is no covariate, so there is no effect to show.")
    return [[effect for effect, names in effects if set(names) <= set(shown)] for effects in by_fit]


def plot_forest(
    results: Any,
    variables: str | Sequence[str] | None = None,
    *,
    per: Steps = None,
    at: HeldValues = None,
    labels: Mapping[Any, Any] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
    """Draw the effects of several fits in one forest plot, such as crude beside adjusted ratios.

    Parameters
    ----------
    results : dict, list or SurvivalResults
        The fits, by the names that the legend gives them. Those of a list are numbered.
    variables, per, at, labels, alpha
        As in `SurvivalResults.effects_table`. Each name must be in at least one of the fits.
    ax : matplotlib.axes.Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import smsurv
    >>> data = smsurv.datasets.load("cancer")
    >>> crude = smsurv.CoxModel.from_formula("Surv(t, dead) ~ sex", data).fit()
    >>> adjusted = smsurv.CoxModel.from_formula("Surv(t, dead) ~ sex + age", data).fit()
    >>> figure = smsurv.plot_forest({"Crude": crude, "Adjusted": adjusted})  # doctest: +SKIP
    """
    if isinstance(results, Mapping):
        fits = {str(name): fit for name, fit in results.items()}
    else:
        listed = results if isinstance(results, list | tuple) else [results]
        fits = {f"fit {number}": fit for number, fit in enumerate(listed, 1)}
    if not fits or not all(isinstance(fit, Effects) for fit in fits.values()):
        raise ValueError("results must be a dict or a list of fitted models, as fit() returns.")
    options = _read_options(per, at, labels)
    by_fit = _chosen_effects(list(fits.values()), variables, options, alpha)
    return draw_forest(dict(zip(fits, by_fit, strict=True)), ax, alpha, options.labels)
