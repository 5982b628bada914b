"""Intensities that the visits cannot tell from zero, or from infinity."""

import numpy as np
from statsmodels.tools.sm_exceptions import PerfectSeparationWarning

from smsurv._types import Floats
from smsurv.estimation._problem import Problem
from smsurv.estimation._process import Process
from smsurv.estimation._solution import Findings
from smsurv.likelihood._chains import Chains

# An intensity has drifted to zero if it would give fewer moves than this in all the gaps together.
_NO_MOVES = 1e-2
# It has drifted to infinity if it would give more than this in a typical gap, whose end then
# remembers under 1% of its start.
_COUNTLESS_MOVES = 5


def _moves_per_gap(process: Process, chains: Chains, raw: Floats) -> Floats:
    """The intensity in the middle of each gap, times the gap's length."""
    predictor = process.hazard.design.predictor
    ends = np.cumsum([len(rows) for rows in process.blocks])
    middles = np.split((chains.start + chains.stop) / 2, ends[:-1])
    with np.errstate(all="ignore"):
        intensities = [
            predictor.hazard(rows, times)(rows.local(raw)).value
            for rows, times in zip(process.hazard.rows, middles, strict=True)
        ]
        moves = np.concatenate(intensities) * (chains.stop - chains.start)
    return moves[chains.stop > chains.start]


def _message(key: str, moves: Floats) -> str | None:
    if moves.sum() < _NO_MOVES:
        return (
            f"The intensity of {key!r} drifts to 0: other paths explain the visits as well "
            "without it. Its coefficients and their standard errors mean nothing; the other "
            "estimates hold. Remove it from transitions."
        )
    if np.median(moves) > _COUNTLESS_MOVES:
        return (
            f"The intensity of {key!r} drifts to infinity: the visits are too far apart to show "
            "how fast it is. Its coefficients and their standard errors mean nothing. Merge its "
            "two states, or give it terms in common with another transition."
        )
    return None


def warn_of_drift(chains: Chains, problem: Problem, findings: Findings) -> None:
    """Warn of each transition whose whole intensity runs off, in place of its coefficients."""
    solution = findings.solution
    unbounded = solution.estimate.unbounded
    for key, hazard in problem.hazards.items():
        of_transition = solution.coordinates.design[hazard.columns].any(axis=0)
        if findings.failure is None and not unbounded[of_transition].any():
            continue
        moves = _moves_per_gap(problem.processes[key], chains, solution.raw[hazard.columns])
        message = _message(str(key), moves)
        if message is not None:
            findings.caution(message, PerfectSeparationWarning)
            findings.explained.extend(np.flatnonzero(of_transition).tolist())
