"""The public names of the package, with the arguments and defaults of each."""

import inspect
from pathlib import Path

import smsurv

PINNED = Path(__file__).parent / "storage" / "public_names.json"
MODULES = (
    smsurv,
    smsurv.datasets,
    smsurv.nonparametric,
    smsurv.recurrent,
    smsurv.simulate,
    smsurv.trajectories,
)


def arguments_of(function):
    """``[name, kind, default]`` for each argument; None for what cannot be called."""
    if not (inspect.isfunction(function) or inspect.ismethod(function)):
        return None
    arguments = []
    for argument in inspect.signature(function).parameters.values():
        default = None if argument.default is argument.empty else repr(argument.default)
        if argument.name != "self":
            arguments.append([argument.name, argument.kind.name, default])
    return arguments


def _members(kind):
    """The public members that a class, or one of its bases in this package, defines."""
    bases = [base for base in kind.__mro__ if base.__module__.startswith("smsurv")]
    return sorted({name for base in bases for name in vars(base) if not name.startswith("_")})


def public_names():
    """Every exported name and every member of an exported class, with its arguments."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            value = getattr(module, name)
            path = f"{module.__name__}.{name}"
            found[path] = arguments_of(value)
            if inspect.isclass(value):
                for member in _members(value):
                    found[f"{path}.{member}"] = arguments_of(_member(value, member))
    return found


def _member(kind, name):
    """A method, bound if it is the class's own; a property is not evaluated."""
    member = inspect.getattr_static(kind, name)
    return getattr(kind, name) if isinstance(member, classmethod | staticmethod) else member


def breaks(name, pinned, current):
    """The ways in which a call that the `pinned` arguments allowed would no longer work."""
    if name not in current:
        return [f"{name} is gone"]
    if pinned is None:
        return []
    arguments = current[name] or []
    by_name = {argument[0]: argument for argument in arguments}
    faults = []
    for place, (argument, kind, default) in enumerate(pinned):
        if argument not in by_name:
            faults.append(f"{name} lost {argument}")
        elif kind == "POSITIONAL_OR_KEYWORD" and arguments[place][:2] != [argument, kind]:
            faults.append(f"{name} moved {argument}")
        elif default is not None and by_name[argument][2] != default:
            faults.append(f"{name} changed the default of {argument}")
    known = {argument[0] for argument in pinned}
    for argument, kind, default in arguments:
        if argument not in known and default is None and not kind.startswith("VAR_"):
            faults.append(f"{name} now requires {argument}")
    return faults
