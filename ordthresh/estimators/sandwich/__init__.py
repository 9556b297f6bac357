"""Covariances from any estimator's scores and information by cluster.

`covariances` has each kind, `jackknife` finds how far a cluster moves the estimate, and
`pooled` replaces the sandwich where the levels of a factor have few subjects. `influential` keeps
the jackknife's changes of each cluster, and `stratified` is the covariance of a survey.
"""

from ordthresh.estimators.sandwich.clusters import Batch, Clusters, Solved
from ordthresh.estimators.sandwich.covariances import Batches, CovarianceKind, covariance, kind_of
from ordthresh.estimators.sandwich.influential import deletions
from ordthresh.estimators.sandwich.jackknife import Deletion
from ordthresh.estimators.sandwich.stratified import StratifiedSum

__all__ = [
    "Batch",
    "Batches",
    "Clusters",
    "CovarianceKind",
    "Deletion",
    "Solved",
    "StratifiedSum",
    "covariance",
    "deletions",
    "kind_of",
]
