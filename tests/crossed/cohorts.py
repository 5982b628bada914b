"""Small simulated cohorts, which owe nothing to the package's own simulators.

Every cohort has rows at risk on (``start``, ``stop``], in years, with the columns of
`draw_subjects`. Features and checks know only the columns named here, so they work on any cohort
that keeps to them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd

import smsurv

# The columns that hold times, and those that say how a row ends: 0 for no event.
TIME_COLUMNS = ("start", "stop", "middle", "left", "right")
TERMINAL_COLUMNS = ("death", "transplant")
OUTCOME_COLUMNS = ("event", *TERMINAL_COLUMNS)

LAST_TIME = 4.0
# The bands of a table. Each lies within one piece of a piecewise-constant hazard.
BAND_EDGES = np.array([0, 0.25, 0.5, 1, 1.625, 2.25, 3, LAST_TIME])
FAMILY_SIZE = 3
# Few enough that each centre has the events that re() asks for.
CENTRES = 6
# Near 1, so that a constant hazard is not far wrong.
WEIBULL_SHAPE = 1.15
TIME_UNITS = {1.0: "years", 12.0: "months", 365.25: "days"}


@dataclass(frozen=True)
class Cohort:
    """A simulator, with the left side that reads its rows.

    `follow` takes the subjects and a generator, and returns their rows. `left` serves while every
    row starts at 0, and `left_with_start` otherwise.
    """

    follow: Callable[[pd.DataFrame, np.random.Generator], pd.DataFrame]
    left: str
    left_with_start: str
    subjects: int = 270


def columns_among(names, rows):
    return [name for name in names if name in rows]


def draw_subjects(size, rng):
    """One row per subject, before follow-up.

    Subjects lie within families, and families within centres. The factors ``g`` and ``stratum``
    belong to the family, and the numbers ``x`` and ``z`` to the subject. ``log_risk`` acts on
    every hazard, and ``closing`` is the time of censoring, which comes sooner in one stratum.
    """
    family = np.arange(size) // FAMILY_SIZE
    treated = family % 2 == 1
    in_north = family // 2 % 2 == 0
    x = rng.uniform(-1, 1, size)
    z = rng.normal(size=size)
    closing = np.minimum(rng.uniform(1, 5.5, size), LAST_TIME)
    return pd.DataFrame(
        {
            "id": np.arange(size),
            "family": family,
            "centre": family // 4 % CENTRES,
            "g": np.where(treated, "yes", "no"),
            "stratum": np.where(in_north, "north", "south"),
            "x": x,
            "z": z,
            "log_risk": 0.3 * np.sin(2.5 * x) + 0.25 * z - 0.3 * treated,
            "closing": np.where(in_north, closing, 0.7 * closing),
        }
    )


def _event_times(subjects, rate, rng, frailty=1.0):
    """Weibull times, whose cumulative hazard at 1 is `rate` times the relative risk."""
    risk = rate * frailty * np.exp(subjects["log_risk"].to_numpy())
    return (rng.exponential(size=len(subjects)) / risk) ** (1 / WEIBULL_SHAPE)


def _first_of(subjects, times_by_cause):
    """One row per subject, which ends at censoring, as ``event`` 0, or at cause 1, 2 and so on."""
    times = np.column_stack([subjects["closing"], *times_by_cause])
    return subjects.assign(start=0.0, stop=times.min(axis=1), event=times.argmin(axis=1))


def _one_event(subjects, rng):
    return _first_of(subjects, [_event_times(subjects, 0.4, rng)])


def _two_causes(subjects, rng):
    return _first_of(subjects, [_event_times(subjects, rate, rng) for rate in (0.3, 0.22)])


def _times_with_cure(subjects, rng):
    """Infinite for the cured. The others have the event well before the last time, even rounded."""
    is_cured = rng.random(len(subjects)) < 1 / (1 + np.exp(0.4 + subjects["log_risk"]))
    latest = LAST_TIME - 0.25
    return np.where(is_cured, np.inf, -latest * np.expm1(-_event_times(subjects, 5.0, rng)))


def _one_event_or_cure(subjects, rng):
    return _first_of(subjects, [_times_with_cure(subjects, rng)])


def _times_of_excess(subjects, rng):
    return _event_times(subjects, 0.4, rng)


def _registry(subjects, rng, excess_times=_times_of_excess):
    """Deaths of any cause. ``rate`` is constant in a stratum, and the rest match a life table.

    The expected rates vary little, so that a multiplicative model is not far wrong either.
    """
    size = len(subjects)
    subjects = subjects.assign(
        rate=np.where(subjects["stratum"] == "north", 0.02, 0.024),
        age=rng.uniform(62, 68, size),
        year=rng.uniform(2000, 2015, size),
        sex=rng.choice(["female", "male"], size),
    )
    other_death = rng.exponential(1 / subjects["rate"])
    return _first_of(subjects, [np.minimum(excess_times(subjects, rng), other_death)])


def _in_bands(follow, subjects, rng):
    """The rows of `follow` as cells: one for each subject and each band of time that it reaches."""
    bands = pd.DataFrame({"lower": BAND_EDGES[:-1], "upper": BAND_EDGES[1:]})
    rows = follow(subjects, rng).merge(bands, "cross").query("lower < stop")
    cells = rows.assign(
        start=rows["lower"],
        stop=np.minimum(rows["stop"], rows["upper"]),
        middle=(rows["lower"] + rows["upper"]) / 2,
        event=rows["event"] * (rows["stop"] <= rows["upper"]),
    )
    return cells.drop(columns=["lower", "upper"]).reset_index(drop=True)


def _between_visits(onset, end, rng):
    """The last visit before `onset`, and the first after it, or NaN if that is past `end`."""
    spacing = rng.uniform(0.3, 0.7, len(onset))
    left = spacing * np.floor(np.minimum(onset, end) / spacing)
    right = left + spacing
    return left, np.where(right <= end, right, np.nan)


def _at_visits(follow, subjects, rng):
    """The events of `follow`, seen between two visits or, for one subject in five, exactly."""
    rows = follow(subjects, rng)
    closing = rows["closing"].to_numpy()
    onset = np.where(rows["event"] > 0, rows["stop"], np.inf)
    left, right = _between_visits(onset, closing, rng)
    exact = (rng.random(len(rows)) < 0.2) & np.isfinite(right)
    return rows.assign(
        stop=closing,
        left=np.where(exact, onset, left),
        right=np.where(exact, onset, right),
        event=np.where(np.isfinite(right), rows["event"], 0),
    )


def _illness_and_death(subjects, rng):
    onset = _event_times(subjects, 0.35, rng)
    healthy_death = _event_times(subjects, 0.2, rng)
    falls_ill = onset < healthy_death
    death = np.where(falls_ill, onset + _event_times(subjects, 0.5, rng), healthy_death)
    rows = _first_of(subjects, [death])
    left, right = _between_visits(np.where(falls_ill, onset, np.inf), rows["stop"].to_numpy(), rng)
    return rows.assign(left=left, right=right)


def _stays(subjects, rng):
    """Stays in the ``state`` 0, healthy, and 1, ill. ``event`` is the state entered: 2 is death."""
    healthy = _first_of(subjects, [_event_times(subjects, rate, rng) for rate in (0.45, 0.2)])
    onsets = healthy[healthy["event"] == 1]
    ill = _first_of(onsets, [onsets["stop"] + _event_times(onsets, 0.6, rng)])
    ill = ill.assign(start=onsets["stop"], event=2 * ill["event"], state=1)
    return pd.concat([healthy.assign(state=0), ill]).sort_values(["id", "stop"], ignore_index=True)


def _state_at_visits(subjects, rng):
    """Visits at each ``start``, which show the ``state`` 0, well, or 1, ill; 2 is a dated death.

    The ill may recover, and they die as the well do.
    """
    size = len(subjects)
    risk = np.exp(subjects["log_risk"].to_numpy())
    onset = 0.6 * risk
    recovery = 0.5
    spacing = rng.uniform(0.3, 0.6, size)
    share_ill = onset / (onset + recovery)
    memory = np.exp(-(onset + recovery) * spacing)
    time = np.zeros(size)
    death = _event_times(subjects, 0.2, rng)
    is_ill = rng.random(size) < 0.3
    rows = [subjects.assign(start=death, state=2)[death < subjects["closing"]]]
    while (is_seen := time < np.minimum(death, subjects["closing"])).any():
        rows.append(subjects.assign(start=time, state=is_ill.astype(int))[is_seen])
        is_ill = rng.random(size) < share_ill + (is_ill - share_ill) * memory
        time = time + spacing
    visits = pd.concat(rows).sort_values(["id", "start"], ignore_index=True)
    next_visit = visits.groupby("id")["start"].shift(-1)
    return visits.assign(stop=next_visit.fillna(visits["start"] + 0.5), event=0)


def _recurrences(terminals, subjects, rng):
    """Poisson recurrences, which share a gamma frailty with each of the terminal events.

    Each has a ``severity`` of 1, 2 or 3.
    """
    frailties = rng.gamma(2.0, 1 / 2.0, (max(len(terminals), 1), len(subjects)))
    last_rows = _first_of(subjects, [_event_times(subjects, 0.2, rng, u) for u in frailties])
    for cause, name in enumerate(terminals, start=1):
        last_rows[name] = (last_rows["event"] == cause).astype(int)

    intensity = 0.9 * frailties.prod(axis=0) * np.exp(last_rows["log_risk"])
    counts = rng.poisson(intensity * last_rows["stop"])
    event_rows = last_rows.loc[last_rows.index.repeat(counts)]
    event_rows = event_rows.assign(
        stop=event_rows["stop"] * rng.random(len(event_rows)),
        event=1,
        **dict.fromkeys(terminals, 0),
    )
    rows = pd.concat([event_rows, last_rows.assign(event=0)])
    rows = rows.sort_values(["id", "stop"], ignore_index=True)
    start = rows.groupby("id")["stop"].shift(fill_value=0.0)
    return rows.assign(start=start, severity=rng.integers(1, 4, len(rows)))


@cache
def _life_table():
    frame = smsurv.datasets.load("life_table")
    return smsurv.LifeTable.from_frame(frame, age="age", year="year", rate="rate", by=["sex"])


def matched_life_table(unit):
    """The ``expected=`` of `REGISTRY`, with `unit` units of follow-up per year."""
    return _life_table().match(
        age="age", year="year", by={"sex": "sex"}, time_unit=TIME_UNITS[unit]
    )


def cure_time(unit):
    """The ``cure_time=`` of the cohorts with cure."""
    return LAST_TIME * unit


_SURV = "Surv(stop, event)"
_SPELLS = "Surv(start, stop, event)"
_COUNTS = "Counts(event, stop - start, time=middle)"
_INTERVAL = "Interval(left, right)"
_INTERVAL_WITH_ENTRY = "Interval(left, right, entry=start)"

ONE_EVENT = Cohort(_one_event, _SURV, _SPELLS)
TWO_CAUSES = Cohort(_two_causes, _SURV, _SPELLS, subjects=360)
REGISTRY = Cohort(_registry, _SURV, _SPELLS)
CURABLE = Cohort(_one_event_or_cure, _SURV, _SPELLS, subjects=360)
CURABLE_REGISTRY = Cohort(partial(_registry, excess_times=_times_with_cure), _SURV, _SPELLS, 360)
TABLE = Cohort(partial(_in_bands, _one_event), _COUNTS, _COUNTS)
REGISTRY_TABLE = Cohort(partial(_in_bands, _registry), _COUNTS, _COUNTS)
VISITED = Cohort(partial(_at_visits, _one_event), _INTERVAL, _INTERVAL_WITH_ENTRY)
VISITED_REGISTRY = Cohort(partial(_at_visits, _registry), _INTERVAL, _INTERVAL_WITH_ENTRY)
VISITED_CAUSES = Cohort(
    partial(_at_visits, _two_causes),
    "Interval(left, right, cause=event)",
    "Interval(left, right, entry=start, cause=event)",
    subjects=360,
)
ILLNESS_AND_DEATH = Cohort(
    _illness_and_death,
    "Interval(left, right) + Surv(stop, event)",
    "Interval(left, right, entry=start) + Surv(stop, event)",
)
_STAY = "Stay(start, stop, state, np.maximum(state, event))"
# A bare column would be a name of the time axis, which the checks leave in the rows to predict for.
_VISIT = "Visit(1 * start, state)"
STAYS_IN_STATES = Cohort(_stays, _STAY, _STAY, subjects=420)
STATES_AT_VISITS = Cohort(_state_at_visits, _VISIT, _VISIT, subjects=300)
RECURRENCES = Cohort(partial(_recurrences, ()), _SPELLS, _SPELLS, subjects=210)
RECURRENCES_AND_DEATH = Cohort(partial(_recurrences, ("death",)), _SPELLS, _SPELLS)
RECURRENCES_AND_TWO_ENDS = Cohort(partial(_recurrences, ("death", "transplant")), _SPELLS, _SPELLS)
