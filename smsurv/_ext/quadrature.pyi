from smsurv._types import Floats, Ints

def panel_integrals(
    local: Floats,
    index: Ints,
    start: Floats,
    stop: Floats,
    cuts: Floats,
    table: Floats,
    nodes: Floats,
    weights: Floats,
    tilt: Floats | None,
    with_moments: bool,
    linear_tilt: Floats | None = None,
) -> tuple[Floats, Floats | None]: ...
def node_products(
    local: Floats,
    index: Ints,
    first: Ints,
    last: Ints,
    panel_values: Floats,
    panel_weights: Floats,
    bounds: Ints,
    own_values: Floats,
    own_weights: Floats,
    tilt: Floats | None,
    pairs: bool,
) -> Floats: ...
