"""Drawing a case from its number, running it, and judging the outcome.

Every draw is seeded by the case's number and the name of what is drawn. So a new variant, feature
or check alters only the cases that draw it.
"""

import math
import random
import traceback
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

import smsurv
from crossed.checks import CHECKS, Check
from crossed.cohorts import OUTCOME_COLUMNS, TIME_COLUMNS, columns_among, draw_subjects
from crossed.features import FEATURES, Feature
from crossed.study import Study
from crossed.variants import Variant

PACKAGE = Path(smsurv.__file__).parent
# Far more cases than it takes to draw the rarest feature.
MOST_CASES_SEARCHED = 2000
# This keeps the quick sample under half a minute.
MOST_RUNS_IN_SAMPLE = 2
# Variants with a smaller share, and features with a smaller chance, are rare because they are slow.
SLOW_VARIANT_SHARE = 0.5
SLOW_FEATURE_CHANCE = 0.05
# Words of the warning that comes from a test of fit, and so from about one clean fit in 200.
MISFIT_WARNING = "misses the data"


def _uniform(number, name):
    return random.Random(f"{number} {name}").random()


def _generator(number, name):
    return np.random.default_rng([number, zlib.crc32(name.encode())])


class Finding(NamedTuple):
    """Something that went amiss in a check.

    `verdict` is ``"wrong"``, ``"warning"``, ``"crash"``, ``"hang"`` or ``"refused"``. The last is
    a clear error: no wrong number, but the variant declared what it was then refused. It may also
    be ``"misfit"``, the warning that a smooth misses the data: a fault only if it is common.
    """

    verdict: str
    check: str
    message: str

    @property
    def is_failure(self):
        return self.verdict != "misfit"


@dataclass(frozen=True)
class Case:
    number: int
    variant: Variant
    features: tuple[Feature, ...]
    checks: tuple[Check, ...]

    @cached_property
    def study(self):
        variant = self.variant
        rng = _generator(self.number, "cohort")
        subjects = draw_subjects(variant.cohort.subjects, rng)
        for feature in self.features:
            if feature.population is not None:
                subjects = feature.population(subjects, rng)
        rows = variant.cohort.follow(subjects, rng).drop(columns=["log_risk", "closing"])

        terms = ("z", "g")
        study = Study(
            variant, rows, rows, terms, variant.options, variant.fit_options, variant.frailties
        )
        for feature in self.features:
            study = feature.apply(study, _generator(self.number, feature.name))
        return replace(study, new=_new_rows(study.rows))

    @property
    def coverage(self):
        """What this case exercises."""
        return {
            ("variant", self.variant.label),
            *(("feature", feature.name) for feature in self.features),
            *(("check", check.name) for check in self.checks),
        }

    def run(self):
        """Run the checks, and return what went amiss."""
        findings = []
        for check in self.checks:
            findings += self._run_check(check)
            if check is self.checks[0] and any(finding.is_failure for finding in findings):
                # Every other check would fail for the same reason as the fit.
                break
        return findings

    def _run_check(self, check):
        findings = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for feature in self.features:
                if feature.explains is not None:
                    warnings.filterwarnings("ignore", f".*{feature.explains}")
            try:
                check.run(self.study, _generator(self.number, check.name))
            except Exception as error:
                findings.append(_judge(error, check))
        messages = {f"{warning.category.__name__}: {warning.message}" for warning in caught}
        for message in sorted(messages):
            verdict = "misfit" if MISFIT_WARNING in message else "warning"
            findings.append(Finding(verdict, check.name, message))
        return findings

    def report(self, findings):
        lines = [
            f"Case {self.number}: {self.variant.label}",
            f"  {self.study.describe()}",
            f"  features: {', '.join(feature.name for feature in self.features)}",
        ]
        for finding in findings:
            message = finding.message.strip().replace("\n", "\n    ")
            lines.append(f"  {finding.verdict} in {finding.check!r}: {message}")
        return "\n".join(lines)


def _new_rows(rows):
    """The covariates of one subject for each pair of a stratum and a level of ``g``."""
    subjects = rows.drop_duplicates(["stratum", "g"])
    return subjects.drop(columns=columns_among([*TIME_COLUMNS, *OUTCOME_COLUMNS], rows))


def _judge(error, check):
    if isinstance(error, AssertionError) and not _raised_in_package(error):
        return Finding("wrong", check.name, str(error))
    last_line = traceback.extract_tb(error.__traceback__)[-1].line
    is_deliberate = _raised_in_package(error) and last_line.startswith("raise ")
    if isinstance(error, ValueError) and is_deliberate:
        return Finding("refused", check.name, str(error))
    return Finding("crash", check.name, "".join(traceback.format_exception(error, limit=-3)))


def _raised_in_package(error):
    last_frame = traceback.extract_tb(error.__traceback__)[-1]
    return Path(last_frame.filename).is_relative_to(PACKAGE)


def draw_variant(number, variants):
    """The winner of a race of exponential times, so that each wins in proportion to its share."""
    return min(
        variants, key=lambda variant: -math.log(_uniform(number, variant.label)) / variant.share
    )


def _draw_features(number, variant):
    """Draw each feature by its chance. Of those that ask for one slot, a random one gets it."""
    drawn = [
        feature
        for feature in FEATURES
        if _uniform(number, feature.name) < feature.chance and feature.suits(variant)
    ]
    kept = []
    filled_slots = set()
    for feature in sorted(drawn, key=lambda feature: _uniform(number, f"rank {feature.name}")):
        if filled_slots.isdisjoint(feature.slots):
            kept.append(feature)
            filled_slots.update(feature.slots)
    return tuple(feature for feature in drawn if feature in kept)


def draw_case(number, variants):
    variant = draw_variant(number, variants)
    features = _draw_features(number, variant)
    checks = tuple(
        check
        for check in CHECKS
        if _uniform(number, f"check {check.name}") < check.chance_for(variant)
        and check.suits(variant, features)
    )
    return Case(number, variant, features, checks)


def _is_due(check, variant, runs):
    """Whether the quick sample still has room for a check that it has run `runs` times."""
    most_runs = 1 if check.is_slow_for(variant) else MOST_RUNS_IN_SAMPLE
    return check.chance == 1 or runs < most_runs


def _is_doubly_slow(case):
    """Whether a slow variant meets a slow feature or check, which a quick variant can cover."""
    has_slow_feature = any(feature.chance < SLOW_FEATURE_CHANCE for feature in case.features)
    has_slow_check = any(check.is_slow_for(case.variant) for check in case.checks)
    return case.variant.share < SLOW_VARIANT_SHARE and (has_slow_feature or has_slow_check)


def covering_sample(variants):
    """The cases that are the first to have some variant, feature or check.

    To keep the sample quick, a case leaves out the checks that earlier cases have run enough.
    """
    uncovered = {("variant", variant.label) for variant in variants}
    uncovered |= {("check", check.name) for check in CHECKS}
    uncovered |= {("feature", feature.name) for feature in FEATURES}
    runs = Counter()
    sample = []
    for number in range(MOST_CASES_SEARCHED):
        case = draw_case(number, variants)
        if case.coverage & uncovered and not _is_doubly_slow(case):
            checks = [check for check in case.checks if _is_due(check, case.variant, runs[check])]
            sample.append(replace(case, checks=tuple(checks)))
            runs.update(checks)
            uncovered -= case.coverage
        if not uncovered:
            break
    return sample
