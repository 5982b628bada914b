"""Everything that must hold. A new check is one entry of `CHECKS`."""

from collections.abc import Callable
from dataclasses import dataclass

from crossed import identities, invariances, outputs, saturated
from crossed.features import FRAILTIES, STRUCTURED_FRAILTIES

# A check that is slow for a variant is drawn this much less often.
SLOW_SHARE = 0.15


def _always(variant, feature_names):
    return True


def _predicts(variant, feature_names):
    return bool(variant.quantities)


def _predicts_survival(variant, feature_names):
    return any(quantity.which == "survival" for quantity in variant.quantities)


def _has_distribution(variant, feature_names):
    return variant.distribution is not None


def _can_be_saturated(variant, feature_names):
    return variant.saturated is not None


def _has_smooth(variant, feature_names):
    return "smooth" in feature_names or "smooth baseline" in feature_names


def _has_any(*names):
    return lambda variant, feature_names: not feature_names.isdisjoint(names)


@dataclass(frozen=True)
class Check:
    """Something that must hold.

    `run` takes a study and a generator, and asserts. A check suits the variants that declare it by
    name, and those for which `applies` is true, given the names of the case's features. It is then
    drawn with the probability `chance`, or less often if it is `slow`. One that `reads_intervals`
    is slow where those take a bootstrap.
    """

    name: str
    run: Callable
    chance: float
    applies: Callable | None = None
    reads_intervals: bool = False
    slow: bool = False

    def is_slow_for(self, variant):
        return self.slow or (self.reads_intervals and variant.resampled_curves)

    def chance_for(self, variant):
        return self.chance * SLOW_SHARE if self.is_slow_for(variant) else self.chance

    def suits(self, variant, features):
        if self.name in variant.exempt or any(self.name in feature.spoils for feature in features):
            return False
        feature_names = {feature.name for feature in features}
        applies = self.applies is not None and self.applies(variant, feature_names)
        return applies or self.name in variant.checks


# Checks run in this order.
CHECKS = (
    Check("fit", outputs.sound_fit, 1, _always),
    Check("ranges", outputs.predictions_in_range, 0.3, _predicts),
    Check("alone", outputs.alone_as_in_batch, 0.2, _predicts, reads_intervals=True),
    Check("survival", outputs.survival_agrees_with_its_kin, 0.15, _predicts_survival),
    Check("contrasts", outputs.contrasts, 0.12, _predicts, reads_intervals=True),
    Check("hazard ratios", outputs.hazard_ratios, 0.2),
    Check("averages", outputs.averages, 0.12, _predicts, reads_intervals=True),
    Check("quantiles", outputs.quantiles, 0.15, _has_distribution, reads_intervals=True),
    Check("start per row", identities.start_per_row, 0.15, _predicts),
    Check("constant path", identities.constant_path, 0.15, _predicts),
    Check("changing path", identities.changing_path, 0.1, _predicts_survival),
    Check("design", identities.design_matrix, 0.15, _predicts),
    Check(
        "standardized ratio", identities.standardized_ratio, 0.1, _predicts, reads_intervals=True
    ),
    Check(
        "standardized quantile",
        identities.standardized_quantile,
        0.1,
        _has_distribution,
        reads_intervals=True,
    ),
    Check("residuals", outputs.residuals, 0.2),
    Check("Wald tests", outputs.wald_tests, 0.2, _always),
    Check("proportional hazards", outputs.proportional_hazards, 0.15),
    Check("frailty test", outputs.frailty_test, 0.2, _has_any(*FRAILTIES, *STRUCTURED_FRAILTIES)),
    Check("scores", outputs.scores, 0.25),
    Check("dynamic predictions", outputs.dynamic_predictions, 0.25),
    Check("plot of the fit", outputs.plot_of_fit, 0.08, _predicts, slow=True),
    Check("plot of a prediction", outputs.plot_of_prediction, 0.04, _predicts, slow=True),
    Check("plot of the terms", outputs.plot_of_terms, 0.15, _has_smooth, slow=True),
    Check("saving", outputs.saved_model, 0.12, _always, reads_intervals=True),
    Check("saturated", saturated.equals_nonparametric, 0.3, _can_be_saturated),
    Check("plain frame", invariances.plain_frame, 0.15, _always),
    Check("other unit", invariances.other_unit, 0.08, _always),
    Check("other labels", invariances.other_labels, 0.08, _always),
    Check("split rows", invariances.split_rows, 0.15),
    Check("repeated rows", invariances.repeated_rows, 0.4, _has_any("weights")),
    Check("scaled weights", invariances.scaled_weights, 0.3, _has_any("sampling weights")),
    Check("bootstrap", invariances.errors_match_bootstrap, 0.1, slow=True),
    Check("data unchanged", outputs.data_unchanged, 1, _always),
)

# What a model of hazards on (start, stop] rows allows, for variants to build on.
ROW_CHECKS = {"residuals", "proportional hazards", "split rows"}
