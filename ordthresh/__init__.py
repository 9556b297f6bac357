"""Threshold models for ordered ratings, built on statsmodels."""

from ordthresh import datasets, distributions, kinship, links, power
from ordthresh.curves.distribution_model import DistributionModel
from ordthresh.models.mixed import MixedThresholdModel
from ordthresh.models.threshold import ThresholdModel
from ordthresh.models.transition import TransitionModel
from ordthresh.reporting.comparison import compare
from ordthresh.storage import load

__all__ = [
    "DistributionModel",
    "MixedThresholdModel",
    "ThresholdModel",
    "TransitionModel",
    "compare",
    "datasets",
    "distributions",
    "kinship",
    "links",
    "load",
    "power",
]
__version__ = "0.2.0"
