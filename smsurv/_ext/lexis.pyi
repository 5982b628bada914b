from typing import Any

from smsurv._types import Floats, Ints

SCALE_LIMIT: int

def integrate(
    diagram: Any,
    offsets: Floats,
    index: Ints,
    start: Floats,
    stop: Floats,
    nodes: Floats,
    weights: Floats,
    log_hazard: Any,
    tilt: Floats | None,
    linear_tilt: Any,
    integrals: Floats,
    gradient: Any,
) -> None: ...
def sum_moments(diagram: Any, offsets: Floats, integrals: Floats, terms: Any) -> None: ...
def expand_terms(diagram: Any, offsets: Floats, terms: Any) -> Floats: ...
