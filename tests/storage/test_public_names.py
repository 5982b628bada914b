"""A program written against a release keeps working: its names, arguments and defaults stay."""

import json

import pytest
from every_model import EXAMPLES, fitted
from public_names import PINNED, breaks, public_names

NAMES = json.loads(PINNED.read_text())
# These are set on an instance, so its class does not show them.
RESULTS_ATTRIBUTES = [
    "aic",
    "aic_corrected",
    "bic",
    "converged",
    "cov_type",
    "df_model",
    "df_resid",
    "edf",
    "edf_corrected",
    "laml",
    "lcv",
    "llf_penalized",
    "model",
    "nobs",
    "normalized_cov_params",
    "params",
    "smoothing_params",
    "use_t",
]
MODEL_ATTRIBUTES = ["data", "endog", "endog_names", "exog", "exog_names", "formula"]


def test_every_pinned_call_still_works():
    current = public_names()
    assert [fault for name in NAMES for fault in breaks(name, NAMES[name], current)] == []


@pytest.mark.parametrize("kind", EXAMPLES)
def test_the_attributes_of_a_fit_stay(kind):
    res = fitted(kind)
    assert [name for name in RESULTS_ATTRIBUTES if not hasattr(res, name)] == []
    assert [name for name in MODEL_ATTRIBUTES if not hasattr(res.model, name)] == []


@pytest.mark.parametrize(
    ("arguments", "fault"),
    [
        ([["a", "POSITIONAL_OR_KEYWORD", None]], "lost b"),
        ([["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]], "moved b"),
        ([["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "2"]], "default"),
    ],
)
def test_a_break_is_seen(arguments, fault):
    pinned = [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]]
    assert fault in " ".join(breaks("f", pinned, {"f": arguments}))
