"""A fit without the labels of its groups, and without any trace of their order.

The coefficients of ``re()`` must stay, because the errors of the others involve them. They are
sorted by size instead of by label, in every array that has an entry for each. Their bootstrap
refits are dropped: an effect is zero in those that left its group out, which the seed identifies.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from smsurv._matrices import LowRank, Matrix
from smsurv._saved import RECORDS
from smsurv._types import Bools, Floats, Ints
from smsurv.prediction._engine import Coefficients, PredictionEngine
from smsurv.results._record import FitRecord

# By their tags in a file, the parts of the quantities that hold arrays over the raw coefficients,
# and those arrays. The coefficients run along the last axis.
_OVER_RAW_COEFFICIENTS = {
    "step_baseline": ("raw",),
    "baseline": ("centre", "slopes"),
}


def _parameter_order(record: FitRecord) -> Ints:
    """The places of the parameters, with those of each ``re()`` sorted by their estimates."""
    order = np.arange(len(record.params))
    variances = record.covariance.diagonal()
    for term in record.terms:
        if term.kind == "random":
            by_size = np.lexsort([variances[term.columns], record.params[term.columns]])
            order[term.columns] = term.columns.start + by_size
    return order


def _raw_order(record: FitRecord, order: Ints) -> Ints:
    """The same order for the raw coefficients.

    Each effect is one raw coefficient of each hazard that it acts on, so `record.design` is the
    same in both orders.
    """
    raw_order = np.arange(record.design.shape[0])
    design = sparse.csc_array(record.design)
    moved = np.flatnonzero(order != np.arange(len(order)))
    # These list the rows that are not zero, column by column.
    _, new_places = sparse.csr_array(design[:, moved].T).sorted_indices().nonzero()
    _, old_places = sparse.csr_array(design[:, order[moved]].T).sorted_indices().nonzero()
    raw_order[new_places] = old_places
    return raw_order


def _reordered_covariance(covariance: Matrix, order: Ints) -> Matrix:
    if isinstance(covariance, LowRank):
        return LowRank(covariance.spine[order], covariance.left[order], covariance.right[order])
    return covariance[np.ix_(order, order)]


def _principal_root(root: Floats) -> Floats:
    """The root of ``root @ root.T`` along its principal axes.

    A triangular root would show in its zeros the order that the rows had.
    """
    if not root.size or not np.isfinite(root).all():
        return root * np.nan
    _, _, axes = np.linalg.svd(root, full_matrices=False)
    rotated = root @ axes.T
    largest = np.abs(rotated).argmax(axis=0)
    return rotated * np.sign(rotated[largest, np.arange(len(largest))])


def _group_effects(record: FitRecord) -> Bools:
    """Flag the parameters of the ``re()`` terms."""
    flags = np.zeros(len(record.params), dtype=bool)
    for term in record.terms:
        flags[term.columns] = term.kind == "random"
    return flags


def _without_refitted_effects(coefficients: Coefficients, record: FitRecord) -> Coefficients:
    """Without the labels, no prediction reads the effects of the groups."""
    if coefficients.refits is None:
        return coefficients
    raw_effects = record.design @ _group_effects(record) != 0
    return replace(coefficients, refits=np.where(raw_effects, 0, coefficients.refits))


def _reordered_coefficients(coefficients: Coefficients, raw_order: Ints) -> Coefficients:
    first_apart = len(raw_order) - len(coefficients.apart)
    return replace(
        coefficients,
        raw=coefficients.raw[raw_order],
        root=_principal_root(coefficients.root[raw_order]),
        apart=coefficients.apart[raw_order[first_apart:] - first_apart],
    )


def _reordered_part(part: Any, raw_order: Ints) -> Any:
    """The quantities, or a saved part of them, with the raw coefficients in another order."""
    for tag, form in RECORDS.items():
        if type(part) is form.kind:
            values = {}
            for field, attribute in form.attributes.items():
                value = getattr(part, attribute)
                if field in _OVER_RAW_COEFFICIENTS.get(tag, ()) and value is not None:
                    values[attribute] = value[..., raw_order]
                else:
                    values[attribute] = _reordered_part(value, raw_order)
            return form.kind(**values)
    return part


def _numbered_names(record: FitRecord) -> list[str]:
    names = list(record.names)
    for term in record.terms:
        if term.kind == "random":
            names[term.columns] = [f"{term.label}[#{number}]" for number in range(term.size)]
    return names


def _without_labels(text: str, record: FitRecord) -> str:
    """A note that names no group of a ``re()``."""
    for term in record.terms:
        if term.kind == "random":
            for name in record.names[term.columns]:
                # Messages quote a name as Python does, which may escape some of its characters.
                text = text.replace(repr(name), f"a group of {term.label}")
                text = text.replace(name, f"a group of {term.label}")
    return text


def without_groups(
    record: FitRecord, engine: PredictionEngine
) -> tuple[FitRecord, PredictionEngine]:
    """The parts of a fit, from which no effect can be matched to its group."""
    order = _parameter_order(record)
    quantities = engine.quantities.without_groups()
    coefficients = engine.coefficients
    if any(term.kind == "random" for term in record.terms):
        raw_order = _raw_order(record, order)
        quantities = _reordered_part(quantities, raw_order)
        coefficients = _without_refitted_effects(coefficients, record)
        coefficients = _reordered_coefficients(coefficients, raw_order)

    refits = record.refits
    if refits is not None:
        refits = np.where(_group_effects(record), np.nan, refits)
    data_notes = [_without_labels(note, record) for note in record.description.notes]
    anonymous = replace(
        record,
        description=replace(record.description, notes=data_notes),
        names=_numbered_names(record),
        params=record.params[order],
        covariance=_reordered_covariance(record.covariance, order),
        refits=refits,
        variances=record.variances and replace(record.variances, effects=None),
        failure=record.failure and _without_labels(record.failure, record),
        notes=[_without_labels(note, record) for note in record.notes],
    )
    return anonymous, replace(engine, quantities=quantities, coefficients=coefficients)
