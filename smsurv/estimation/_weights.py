"""Sampling weights, which say how many people a row stands for but not how much was observed."""

from dataclasses import replace
from typing import Any

import numpy as np

from smsurv._table import Table
from smsurv._types import Floats
from smsurv.response._histories import Histories
from smsurv.response._sample import Sample


def weight_arguments(weights: Any, sampling_weights: Any) -> dict[str, Any]:
    """The two kinds of weights as arguments of a `Selection`. A model takes one of them."""
    if weights is not None and sampling_weights is not None:
        raise ValueError(
            "Pass weights, which count repeated rows, or sampling_weights, but not both. For "
            "sampled rows that are also repeated, repeat the rows."
        )
    return {"weights": weights, "sampling_weights": sampling_weights}


def is_sampled(sample: Sample) -> bool:
    return "sampling_weights" in sample.labels


def weight_sums(sample: Sample) -> Floats:
    """The sum of the sampling weights and the sum of their squares; zeros if there are none."""
    weights = sample.non_negative("sampling_weights")
    return np.zeros(2) if weights is None else np.array([weights.sum(), weights @ weights])


def with_effective_weights(sample: Sample, sums: Floats | None = None) -> Sample:
    """A sample whose ``weights()`` are its sampling weights, if it has any, on their own scale.

    They become ``w * sum(w) / sum(w**2)``, which no constant factor changes. They then add up to
    Kish's effective number of rows, so that the weighted likelihood claims about as much
    information as the sample holds. The choice of smoothing rests on that.

    Parameters
    ----------
    sample : Sample
    sums : ndarray of shape (2,), optional
        The `weight_sums` of all the data, if this sample is only a part of them.
    """
    weights = sample.non_negative("sampling_weights")
    if weights is None:
        return sample
    total, squares = weight_sums(sample) if sums is None else sums
    effective = weights * (total / squares) if squares else weights
    arguments = Table({**sample.arguments.columns, "weights": effective}, len(sample))
    labels = {**sample.labels, "weights": sample.labels["sampling_weights"]}
    return replace(sample, arguments=arguments, labels=labels)


def with_subject_weights(sample: Sample, histories: Histories) -> Sample:
    """A sample whose ``weights()`` are those of whole subjects. Raises if one varies.

    Sampling weights add up, over the subjects, to Kish's effective number of subjects. So their
    scale does not depend on how the follow-up is cut into rows.
    """
    argument = "sampling_weights" if is_sampled(sample) else "weights"
    weights = sample.non_negative(argument)
    if weights is None:
        return sample
    by_subject = weights[histories.first]
    histories.refuse(
        weights != by_subject[histories.subjects],
        f"a weight ({sample.labels[argument]}) that varies between rows",
        "A weight stands for a whole subject: it must be constant within each.",
    )
    return with_effective_weights(sample, np.array([by_subject.sum(), by_subject @ by_subject]))
