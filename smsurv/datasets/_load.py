"""Reading the data sets, which ``scripts/make_datasets.py`` writes."""

from importlib.resources import files

import pandas as pd

from smsurv._messages import check_choice

NAMES = (
    "cancer",
    "life_table",
    "adverse_events",
    "admissions",
    "transplant",
    "dementia",
    "disability",
    "stays",
)


def load(name: str) -> pd.DataFrame:
    """Load a simulated data set.

    Parameters
    ----------
    name : str
        One of:

        ``"cancer"``
            5,000 patients of `smsurv.simulate.cancer_registry`: ``id`` (one of 200 centres),
            ``age``, ``year``, ``sex``, ``stage``, ``t`` in years, ``dead``, and the population's
            ``rate`` at exit.
        ``"life_table"``
            Their population's ``rate``, by ``age``, ``year`` and ``sex``.
        ``"adverse_events"``
            800 patients of a trial: ``arm``, ``age``, ``months``, and ``cause``, which is 1 for an
            adverse event, 2 for death or the end of treatment, and 0 if censored.
        ``"admissions"``
            600 patients whose admissions recur until death: ``id``, ``treated``, ``age``,
            ``start`` and ``stop`` in years, ``event`` and ``death``.
        ``"transplant"``
            500 subjects of `smsurv.simulate.joint_design_b`, with two causes of death.
        ``"dementia"``
            1,500 people visited every two or three years, with age as the time: ``sex``,
            ``educated``, ``entry``, ``left``, ``right``, ``time`` and ``dead``.
        ``"disability"``
            700 people interviewed about every two years for twelve: ``id``, ``age``, ``sex``, and
            ``state``, which is "able", "disabled" or, on its exact date, "dead".
        ``"stays"``
            The stays of 4,000 patients of `smsurv.simulate.hospital_stays`: ``id``, ``surgery``
            and ``code``.

    Returns
    -------
    DataFrame
        A new copy of the data set.

    Examples
    --------
    >>> load("cancer").shape
    (5000, 8)
    """
    check_choice("name", name, NAMES)
    with (files("smsurv.datasets") / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)
