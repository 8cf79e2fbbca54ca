"""The classical methods. A method's options are its module's constructor arguments."""

from typing import Any

from lrpca.core.solver import Solver
from lrpca.solvers.accaltproj import AccAltProj
from lrpca.solvers.altproj import AltProj

__all__ = ["SOLVERS", "AccAltProj", "AltProj"]

SOLVERS: dict[str, type[Solver[Any]]] = {
    "altproj": AltProj,
    "accaltproj": AccAltProj,
}
