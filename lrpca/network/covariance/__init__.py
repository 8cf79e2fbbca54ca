"""The covariance layers, for real data, which has a covariance and no exact rank."""

from lrpca.network.covariance.model import CovarianceNetwork

__all__ = ["CovarianceNetwork"]
