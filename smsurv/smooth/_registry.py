"""The bases that a formula can name in ``bs=``."""

from smsurv.smooth._basis import Basis
from smsurv.smooth._splines import NaturalSpline, PSpline

BASES: dict[str, type[Basis]] = {
    "cr": NaturalSpline,
    "ps": PSpline,
}
DEFAULT_BASIS = "cr"
