"""The bases that a formula can name in ``bs=``."""

from smsurv.smooth._basis import Basis
from smsurv.smooth._cyclic import CyclicSpline
from smsurv.smooth._field import MarkovField
from smsurv.smooth._splines import NaturalSpline, PSpline
from smsurv.smooth._thin_plate import ThinPlate

BASES: dict[str, type[Basis]] = {
    "cr": NaturalSpline,
    "ps": PSpline,
    "cc": CyclicSpline,
    "mrf": MarkovField,
    "tp": ThinPlate,
}
# The defaults for one variable, and for two coordinates.
DEFAULT_BASIS = "cr"
DEFAULT_SURFACE = "tp"
