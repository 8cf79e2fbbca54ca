"""The base class of all methods: `init` and `step`, with the driver as their `forward`."""

from typing import Any

from lrpca.core.driver.loop import Progress
from lrpca.core.driver.solve import solve
from lrpca.core.method import Method, State, StateT
from lrpca.core.result import Result

__all__ = ["Solver", "State", "StateT"]


class Solver(Method[StateT]):
    """A method of robust PCA. A subclass defines `init` and `step`, and `decompose` runs it."""

    def forward(
        self,
        Y: Any,
        rank: int | None = None,
        *,
        mask: Any = None,
        tol: float | None = None,
        max_iter: int | None = None,
        progress: Progress | None = None,
    ) -> Result:
        """As `lrpca.decompose`, but gradients reach the parameters and a tensor `Y`."""
        return solve(self, Y, rank, mask=mask, tol=tol, max_iter=max_iter, progress=progress)
