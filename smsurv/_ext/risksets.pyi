from smsurv._types import Floats, Ints

def add_risk_sums(
    out: Floats,
    values: Floats,
    risk: Floats,
    rows: Ints,
    scale: Floats,
    first: Ints,
    last: Ints,
    factor: Floats,
    steps: Ints,
    leaving: Ints,
) -> None: ...
def add_time_sums(
    out: Floats,
    values: Floats,
    rows: Ints,
    scale: Floats,
    first: Ints,
    last: Ints,
    factor: Floats,
    steps: Ints,
    leaving: Ints,
) -> None: ...
def event_means(
    means: Floats,
    denominators: Floats,
    sums: Floats,
    places: Ints,
    values: Floats,
    risk: Floats,
    efron: bool,
) -> None: ...
