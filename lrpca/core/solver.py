"""The base class of all methods: `init` and `step`, with the driver as their `forward`."""

import inspect
from typing import Any, Self

from lrpca.core.driver.loop import Progress
from lrpca.core.driver.solve import solve
from lrpca.core.method import Method, State, StateT
from lrpca.core.result import Result

__all__ = ["Solver", "State", "StateT"]


class Solver(Method[StateT]):
    """A method of robust PCA. A subclass defines `init` and `step`, and `decompose` runs it."""

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls) and "config" not in vars(cls):  # It has other arguments.
            cls.config = Solver.config  # type: ignore[method-assign]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        solver = super().__new__(cls)
        vars(solver)["_arguments"] = args, kwargs
        return solver

    def config(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values. A checkpoint rebuilds it from them."""
        (args, kwargs), signature = self._arguments, inspect.signature(self.__init__)  # type: ignore[misc]
        bound = signature.bind(*args, **kwargs)
        bound.apply_defaults()  # So that a file does not change its meaning if a default does.
        found: dict[str, Any] = {}
        for name, value in bound.arguments.items():
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                found |= value
            elif kind is not inspect.Parameter.VAR_POSITIONAL:
                found[name] = value
            elif value:
                raise TypeError(f"*{name} cannot be saved; pass the arguments by name")
        return found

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
