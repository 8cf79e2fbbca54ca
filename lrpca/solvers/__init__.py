"""The classical methods. A method's options are its module's constructor arguments."""

from typing import Any

from lrpca.core.solver import Solver
from lrpca.solvers.accaltproj import AccAltProj
from lrpca.solvers.altproj import AltProj
from lrpca.solvers.apgd import APGD
from lrpca.solvers.gd import GD
from lrpca.solvers.ircur import IRCUR
from lrpca.solvers.manifold import ManifoldGD
from lrpca.solvers.nleq import NLEQ
from lrpca.solvers.pcp import PCP
from lrpca.solvers.scaledgd import ScaledGD

__all__ = [
    "APGD",
    "GD",
    "IRCUR",
    "NLEQ",
    "PCP",
    "SOLVERS",
    "AccAltProj",
    "AltProj",
    "ManifoldGD",
    "ScaledGD",
]

SOLVERS: dict[str, type[Solver[Any]]] = {
    "altproj": AltProj,
    "accaltproj": AccAltProj,
    "scaledgd": ScaledGD,
    "gd": GD,
    "manifold": ManifoldGD,
    "apgd": APGD,
    "nleq": NLEQ,
    "pcp": PCP,
    "ircur": IRCUR,
}
