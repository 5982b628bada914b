"""One small example of each model class, for the tests that run over them all."""

from dataclasses import dataclass, field
from functools import cache

import pandas as pd

import smsurv


@cache
def _data(name, rows):
    """Every data set gets a number ``x`` and a factor ``g``, fixed within a subject."""
    data = smsurv.datasets.load(name).iloc[:rows].copy()
    if "start" in data:
        data = data[data["id"] < data["id"].iloc[-1]]
    number = (
        data["age"] if "age" in data else (data["id"] * 7 % 11 if "id" in data else data["entry"])
    )
    factor = next(data[name] for name in ("sex", "arm", "treated", "z1") if name in data)
    return data.assign(
        x=number * 1.0, g=factor.astype("category").cat.codes.map({0: "no", 1: "yes"})
    )


@dataclass(frozen=True)
class Example:
    """`timed` is a right side with a smooth, whose knots scale with ``unit``."""

    kind: str
    source: tuple
    left: str
    times: tuple
    timed: str
    options: dict = field(default_factory=dict)
    request: dict | None = field(default_factory=dict)
    at: tuple = (0.5, 2)
    prefix: str = ""

    @property
    def data(self):
        return _data(*self.source).copy()

    def model(self, data=None, right=None, **options):
        unit = options.pop("unit", 1)
        formula = f"{self.left} ~ {right or self.timed}".replace("unit", repr(unit))
        return getattr(smsurv, self.kind).from_formula(
            formula, self.data if data is None else data, **self.options, **options
        )

    def fit(self, data=None, right=None, **options):
        few = {"cov_kwds": {"n_boot": 12}} if self.kind == "HuangWangModel" else {}
        return self.model(data, right, **options).fit(**few)

    @property
    def new(self):
        return pd.DataFrame(
            {"x": self.data["x"].quantile([0.3, 0.8]).to_numpy(), "g": ["no", "yes"]}
        )

    def prediction(self, res, new=None, unit=1):
        request = {
            key: value * unit if key == "start" else value for key, value in self.request.items()
        }
        return res.get_prediction(
            self.new if new is None else new, [unit * t for t in self.at], **request
        )


def _smooth(*knots):
    return f"s(t, knots=np.array({list(knots)}) * unit) + x + g"


CANCER, TRIAL, STAYS = ("cancer", 500), ("adverse_events", 300), ("admissions", 450)
ROWS, SPELLS = "Surv(start, stop, event)", ("start", "stop")
SUBJECTS, SURVIVAL = {"groups": "id", "terminal": "death"}, {"which": "survival"}
EXAMPLES = {
    own.kind: own
    for own in [
        Example(
            "HazardModel", CANCER, "Surv(t, dead)", ("t",), _smooth(0, 1, 3, 10), request=SURVIVAL
        ),
        Example(
            "ExcessHazardModel",
            CANCER,
            "Surv(t, dead)",
            ("t",),
            _smooth(0, 1, 3, 10),
            {"expected": "rate"},
            SURVIVAL,
        ),
        Example(
            "CompetingRisksModel",
            TRIAL,
            "Surv(months, cause)",
            ("months",),
            _smooth(0, 2, 6, 18),
            {},
            {"which": "cif", "cause": 1},
            prefix="1:",
        ),
        Example(
            "MarginalIntensityModel",
            STAYS,
            ROWS,
            SPELLS,
            _smooth(0, 0.5, 2, 4),
            SUBJECTS,
            {"which": "mean"},
            prefix="recurrent:",
        ),
        Example("CoxModel", STAYS, ROWS, SPELLS, "s(x, k=4) + g", {"groups": "id"}, SURVIVAL),
        Example(
            "FineGrayModel",
            TRIAL,
            "Surv(months, cause)",
            ("months",),
            "x + g",
            {"cause": 1},
            {"which": "cif"},
        ),
        Example("GhoshLinModel", STAYS, ROWS, SPELLS, "x + g", SUBJECTS, {"which": "mean"}),
        Example(
            "HuangWangModel", STAYS, ROWS, SPELLS, "x + g", SUBJECTS, None, prefix="recurrent:"
        ),
        Example(
            "JointFrailtyModel",
            STAYS,
            ROWS,
            SPELLS,
            _smooth(0, 0.5, 2, 4),
            SUBJECTS,
            {"which": "survival", "process": "death", "frailty": "marginal"},
            prefix="recurrent:",
        ),
        Example(
            "IllnessDeathModel",
            ("dementia", 200),
            "Interval(left, right, entry=entry) + Surv(time, dead)",
            ("entry", "left", "right", "time"),
            _smooth(65, 85, 105),
            {},
            {"which": "p01", "start": 70},
            (75, 90),
            "01:",
        ),
    ]
}


@cache
def fitted(kind):
    """Shared among the tests, which must not change it."""
    return EXAMPLES[kind].fit()
