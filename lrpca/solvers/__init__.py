"""The classical methods. A method's options are its module's constructor arguments."""

from typing import Any

from lrpca.core.solver import Solver

SOLVERS: dict[str, type[Solver[Any]]] = {}
