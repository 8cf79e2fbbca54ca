"""Classical methods tuned as their papers tune them, which is with knowledge of the truth."""

import math
from typing import Any

from benchmarks.problems import Case
from lrpca.core.algebra import factors as algebra
from lrpca.solvers import AccAltProj, ScaledGD
from lrpca.solvers.truncation import Svd, incoherence_of


def incoherence(case: Case) -> float:
    """A tenth more than the truth's μ."""
    return 1.1 * incoherence_of(Svd(*algebra.svd(case.truth)))


def projection_options(case: Case, gamma: float) -> dict[str, Any]:
    """For AltProj and AccAltProj: β = 1.1 μ r / (2 √(m n)), and twice that at the start."""
    beta = incoherence(case) * case.rank / (2 * math.sqrt(math.prod(case.Y.shape)))
    return {"gamma": gamma, "beta": beta, "beta_init": 2 * beta}


def patient_accaltproj(case: Case) -> AccAltProj:
    """With the slow decay that its authors give for the most corrupt problems."""
    return AccAltProj(**projection_options(case, gamma=0.95))


def scaledgd(case: Case) -> ScaledGD:
    """Told how corrupt the worst line is. Its step adapts."""
    return ScaledGD(sparsity=case.worst_share)
