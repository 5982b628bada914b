"""Learning the margins of a smooth: which basis each one takes, and from which variables."""

from collections.abc import Sequence

from smsurv._messages import listing, show
from smsurv.design._arguments import MarginRequest, learn_numbers, read_flag, read_per_margin
from smsurv.design._factors import LevelMargin, Margin
from smsurv.design._terms import Training
from smsurv.formula._calls import Call
from smsurv.formula._expression import Expression
from smsurv.smooth._adaptive import AdaptiveSpline
from smsurv.smooth._basis import Basis, LevelBasis
from smsurv.smooth._registry import BASES, DEFAULT_BASIS, DEFAULT_SURFACE

# The arguments of a smooth that go with any basis.
_COMMON_ARGUMENTS = frozenset({"x", "bs", "adaptive"})
# The arguments for which False is the same as leaving them out.
_FLAGS = ("fx", "shared", "diff")


def _has_coordinates(call: Call) -> bool:
    """Whether the term is one basis of two variables, as ``s(x, y)`` is."""
    return call.name == "s" and bool(call.margins)


def _suits(basis: type[Basis], call: Call) -> bool:
    """Whether a basis takes the kind of variables that a term has."""
    if call.name != "s":
        return basis.dimension == 1 and not issubclass(basis, LevelBasis)
    return basis.dimension == (len(call.margins) or 1)


def _check_basis_name(name: object, call: Call) -> None:
    choices = [choice for choice, basis in BASES.items() if _suits(basis, call)]
    if isinstance(name, str) and name in choices:
        return
    message = f"In {call.label}, bs must be one of {listing(choices)}, not {show(name)}."
    if not (isinstance(name, str) and name in BASES):
        raise ValueError(message)
    if call.name != "s":
        advice = "That basis cannot be a margin of a tensor product: give it an s() of its own."
    elif call.margins:
        advice = "For a product of two splines, use te()."
    else:
        advice = "That basis takes two coordinates, as in s(x, y)."
    raise ValueError(f"{message} {advice}")


def _check_arguments(name: str, call: Call, training: Training) -> None:
    """Refuse the arguments that the basis `name` would ignore, or cannot work with."""
    accepted = _COMMON_ARGUMENTS | BASES[name].arguments
    for argument in call.arguments:
        if argument in accepted:
            continue
        if argument in _FLAGS and not read_flag(call, argument, training):
            continue
        takers = [other for other, basis in BASES.items() if argument in basis.arguments]
        advice = f"Remove it, or write bs={takers[0]!r}." if len(takers) == 1 else "Remove it."
        raise ValueError(f"In {call.label}, {argument}= cannot be used with bs={name!r}. {advice}")


def _basis_names(call: Call, margins: int, training: Training) -> list[str]:
    """The checked value of ``bs`` for each margin."""
    default = DEFAULT_SURFACE if _has_coordinates(call) else DEFAULT_BASIS
    names = read_per_margin(call, "bs", margins, training)
    names = [default if name is None else name for name in names]
    for name in names:
        _check_basis_name(name, call)
        _check_arguments(name, call, training)
    return names


def _is_adaptive(
    call: Call,
    variables: Sequence[Expression],
    names: Sequence[str],
    switch: bool,
    training: Training,
) -> bool:
    """Whether a smooth's margin of time is adaptive: as the term says, or else the `switch`."""
    of_time = [name for variable, name in zip(variables, names, strict=True) if variable.is_time]
    if "adaptive" not in call.arguments:
        # To name the basis of another margin, a list has to name that of time too.
        chosen = "bs" in call.arguments and len(set(names)) == 1
        is_default = of_time == [DEFAULT_BASIS] and not chosen
        return switch and is_default and not read_flag(call, "fx", training)
    if not read_flag(call, "adaptive", training):
        return False
    if not of_time:
        raise ValueError(
            f"In {call.label}, adaptive=True needs a margin that is time itself, t, but the smooth "
            f"is of {listing(variable.text for variable in variables)}. Remove adaptive=True."
        )
    other_bases = [name for name in of_time if name != DEFAULT_BASIS]
    if other_bases:
        raise ValueError(
            f"In {call.label}, adaptive=True cannot be used with bs={other_bases[0]!r}: an "
            "adaptive smooth is a natural cubic spline. Remove one of the two."
        )
    return True


def _learn_coordinates(call: Call, training: Training) -> list[Expression]:
    """The two variables of ``s(x, y)``, each checked on its own."""
    if any(coordinate.timed for coordinate in call.margins):
        variables = ", ".join(coordinate.text for coordinate in call.margins)
        raise ValueError(
            f"In {call.label}, time cannot be a coordinate: a thin plate needs two variables in "
            f"one unit. Write te({variables})."
        )
    return [learn_numbers(coordinate, call.label, training)[0] for coordinate in call.margins]


def _learn_margin(
    call: Call,
    variable: Expression,
    basis: type[Basis],
    k: object,
    knots: object,
    training: Training,
) -> Margin:
    """Let a basis learn from its labels, its coordinates or its one column of numbers."""
    coordinates = _learn_coordinates(call, training) if _has_coordinates(call) else []
    of_labels = issubclass(basis, LevelBasis)
    if of_labels and variable.timed:
        raise ValueError(
            f"In {call.label}, the areas cannot depend on time. Split the rows where the area "
            "changes, and give it as a column."
        )
    if of_labels or coordinates:
        expression, values = training.learn(variable)
    else:
        expression, values = learn_numbers(variable, call.label, training)
    spline = basis.learn(MarginRequest(call, expression, values, k, knots, training))
    if isinstance(spline, LevelBasis):
        return LevelMargin(expression, spline)
    return Margin(expression, spline, coordinates)


def learn_margins(call: Call, training: Training, switch: bool) -> list[Margin]:
    """The margins of ``s``, ``te`` or ``ti``. `switch` is the formula's ``adaptive``."""
    variables = [call.arguments["x"]] if call.name == "s" else call.margins
    names = _basis_names(call, len(variables), training)
    adaptive = _is_adaptive(call, variables, names, switch, training)
    sizes = read_per_margin(call, "k", len(variables), training)
    knot_lists = read_per_margin(call, "knots", len(variables), training)
    margins = []
    for variable, name, k, knots in zip(variables, names, sizes, knot_lists, strict=True):
        basis = AdaptiveSpline if adaptive and variable.is_time else BASES[name]
        margins.append(_learn_margin(call, variable, basis, k, knots, training))
    return margins
