from smsurv._types import Floats, Ints

def add_risk_sums(
    out: Floats,
    values: Floats,
    risk: Floats,
    rows: Ints,
    scale: Floats,
    first: Ints,
    last: Ints,
    leaving: Ints,
    factor: Floats,
) -> None: ...
def add_time_sums(
    out: Floats, values: Floats, rows: Ints, scale: Floats, first: Ints, last: Ints, factor: Floats
) -> None: ...
