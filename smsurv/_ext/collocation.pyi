from typing import Any

from smsurv._types import Floats, Ints

def node_intensities(
    basis: Floats,
    widths: Floats,
    gaps: Ints,
    local: Floats,
    first_local: Ints,
    function_of_local: Ints,
    sources: Ints,
    live: Any,
    negligible: float,
) -> tuple[Floats, Floats, Floats]: ...

class Sweeps:
    def __init__(
        self, chains: Any, first_panel: Ints, intensities: Floats, butcher: Floats, ends: Floats
    ) -> None: ...
    def loglike(self, weights: Floats) -> float: ...
    def distributions(self) -> Floats: ...
    def derivatives(
        self, weights: Floats, design: Any, basis: Floats, features: Floats
    ) -> tuple[float, Floats, Floats]: ...
