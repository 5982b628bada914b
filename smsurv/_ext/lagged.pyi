from smsurv._types import Floats, Ints

def lagged_sums(
    subjects: Ints,
    times: Floats,
    bounds: Ints,
    dates: Floats,
    amounts: Floats,
    lasting: Floats,
    knots: Floats,
    table: Floats,
    longest_slide: float,
    out: Floats,
) -> None: ...
