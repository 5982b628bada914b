from smsurv._types import Floats

def lognormal_integrals(
    events: Floats, cumhaz: Floats, variance: Floats, nodes: Floats, weights: Floats
) -> Floats: ...
