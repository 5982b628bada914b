"""The routine for any graph, beside the integrals of the competing-risks and illness-death models.

Run ``python benchmarks/occupancy.py``. Each model is fitted by its own class and as a
``MultiStateModel``, to the same data with exact times. Both then average one quantity, with its
standard error, over 100 rows. Times are CPU seconds on one thread.
"""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _replicates import print_table

import smsurv

LOG_HAZARDS = {
    "0->1": lambda t, x: -1.5 + 0.5 * np.sin(t) + 0.4 * x["x"],
    "0->2": lambda t, x: -2.5 + 0.1 * t,
    "1->2": lambda t, x: -1 + 0.3 * x["x"],
}
RIGHT_SIDE = "s(t, knots=[0, 2, 4, 6, 8], fx=True) + x"
ROWS = pd.DataFrame({"x": np.linspace(-1, 1, 100)})
GRIDS = (np.array([7.0]), np.linspace(0.2, 7, 40))


class Pair(NamedTuple):
    """One quantity under two classes: each one's results, and its arguments."""

    name: str
    special: Any
    special_arguments: dict[str, Any]
    general: Any
    general_arguments: dict[str, Any]


def pairs() -> Iterator[Pair]:
    """Fit the models, and name the quantities that they share."""
    people = pd.DataFrame({"x": np.linspace(-1, 1, 1000)})
    stays = smsurv.simulate.multi_state(people, LOG_HAZARDS, end=8, seed=1)
    first = stays[stays["state"] == "0"].set_index("id").astype({"to": int})
    last = stays.groupby("id").last()
    general = partial(
        smsurv.MultiStateModel.from_formula, f"Stay(start, stop, state, to) ~ {RIGHT_SIDE}"
    )

    competing = smsurv.CompetingRisksModel.from_formula(f"Surv(stop, to) ~ {RIGHT_SIDE}", first)
    as_graph = general(first, transitions=["0->1", "0->2"]).fit()
    yield Pair("cif", competing.fit(), {"which": "cif", "cause": 1}, as_graph, {"state": 1})

    histories = first.assign(
        right=first["stop"].where(first["to"] == 1), time=last["stop"], dead=last["to"] == "2"
    )
    formula = f"Interval(stop, right) + Surv(time, dead) ~ {RIGHT_SIDE}"
    for clock in ("markov", "semi-markov"):
        special = smsurv.IllnessDeathModel.from_formula(formula, histories, clock=clock).fit()
        as_graph = general(stays, transitions=list(LOG_HAZARDS), groups="id", clock=clock).fit()
        yield Pair(f"p01, {clock}", special, {"which": "p01"}, as_graph, {"state": 1})
    # Under the Markov clock, the illness-death model gets this one from the routine itself.
    time_ill = {"which": "time_in_state", "state": 1}
    yield Pair("le_ill, semi-markov", special, {"which": "le_ill"}, as_graph, time_ill)


def average(res: Any, times: np.ndarray, arguments: dict[str, Any]) -> tuple[np.ndarray, float]:
    """The average over the rows, and the CPU seconds that it took."""
    began = time.process_time()
    prediction = res.get_standardized(ROWS, times, **arguments)
    return prediction.predicted, time.process_time() - began


def main() -> None:
    rows = []
    for pair in pairs():
        for times in GRIDS:
            special, special_seconds = average(pair.special, times, pair.special_arguments)
            general, general_seconds = average(pair.general, times, pair.general_arguments)
            seconds = [f"{special_seconds:.2f}", f"{general_seconds:.2f}"]
            rows.append([pair.name, len(times), *seconds, f"{np.abs(special - general).max():.0e}"])
    print_table(["Quantity", "Times", "Own class", "Any graph", "Largest difference"], rows)


if __name__ == "__main__":
    main()
