"""The probabilities and life expectancies of the illness-death model, by their `which`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from smsurv._types import Floats
from smsurv.models.illness_death._occupancy import Occupancy
from smsurv.models.illness_death._prognosis import Prognosis
from smsurv.models.illness_death._states import FROM_HEALTHY, FROM_ILL, TRANSITIONS
from smsurv.prediction._dual import Dual


class StateQuantity(NamedTuple):
    """A quantity of the states. `hazards`, `depth` and `link` are as in `Quantity`.

    `compute` is a method of `Occupancy` for the healthy, or of `Prognosis` for the ill. For a
    mean among some of the people, `among` gives the chance of being one of them.
    """

    label: str
    compute: Callable[[Any, Floats], Dual]
    hazards: Sequence[str]
    depth: int
    link: str
    among: Callable[[Any, Floats], Dual] | None = None


QUANTITIES_OF_HEALTHY = {
    "p00": StateQuantity(
        "probability of being healthy", Occupancy.healthy, FROM_HEALTHY, 1, "logit"
    ),
    "p01": StateQuantity("probability of being ill", Occupancy.ill, TRANSITIONS, 3, "logit"),
    "p02": StateQuantity("probability of death", Occupancy.dead, TRANSITIONS, 3, "logit"),
    "p02_direct": StateQuantity(
        "probability of death without illness",
        Occupancy.dead_without_illness,
        FROM_HEALTHY,
        2,
        "logit",
    ),
    "p02_ill": StateQuantity(
        "probability of death after illness", Occupancy.dead_after_illness, TRANSITIONS, 3, "logit"
    ),
    "F01": StateQuantity(
        "probability of having been ill", Occupancy.ever_ill, FROM_HEALTHY, 2, "logit"
    ),
    "le_healthy": StateQuantity(
        "time lived healthy", Occupancy.time_healthy, FROM_HEALTHY, 2, "log"
    ),
    "le_ill": StateQuantity("time lived ill", Occupancy.time_ill, TRANSITIONS, 4, "log"),
    "le_total": StateQuantity("life expectancy", Occupancy.time_alive, TRANSITIONS, 4, "log"),
    "le_if_ill": StateQuantity(
        "time lived ill by those who fall ill",
        Occupancy.time_ill_if_ill,
        TRANSITIONS,
        4,
        "log",
        among=Occupancy.ever_ill,
    ),
}
QUANTITIES_OF_HEALTHY["F02"] = QUANTITIES_OF_HEALTHY["p02_direct"]
QUANTITIES_OF_ILL = {
    "p11": StateQuantity("survival of the ill", Prognosis.alive, FROM_ILL, 1, "logit"),
    "p12": StateQuantity("probability of death of the ill", Prognosis.dead, FROM_ILL, 1, "logit"),
    "le_from_ill": StateQuantity(
        "life expectancy of the ill", Prognosis.time_alive, FROM_ILL, 2, "log"
    ),
}
