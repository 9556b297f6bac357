"""family="johnson": the choice among S_L, S_B and S_U.

Johnson (1949) chooses by the sample's skewness and kurtosis, and so does every method here but
maximum likelihood. A long-tailed sample usually has far less kurtosis than its population, so that
rule takes many samples of S_U for S_B. Under maximum likelihood each system is fitted, and the
greatest likelihood wins. S_B and S_U have equally many parameters, and S_L is the border between
them, so it is chosen only where neither does better.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ordthresh._messages import Note
from ordthresh.curves import fit_methods
from ordthresh.curves.best_curve import best_curve
from ordthresh.curves.criteria import GroupedLikelihood
from ordthresh.curves.fit_methods import CurveOptions
from ordthresh.curves.loglike import log_likelihoods
from ordthresh.curves.moment_matching import describe
from ordthresh.curves.problem import CurveFit, CurveProblem
from ordthresh.curves.samples import GroupedSample, Sample
from ordthresh.distributions._families import FAMILIES
from ordthresh.distributions._geometry import johnson_system

# A search that ends in a limit reaches that limit's log-likelihood to within this.
_LIMIT_ACCURACY = 1e-4
# Half the 95% point of chi-square on 1 df: by so much must a spike beat a proper maximum.
_CLEARLY_BETTER = 1.92


def by_moments(sample: Sample) -> tuple[str, Note]:
    """The system whose region of the (beta1, beta2) plane holds the sample, or is next to it."""
    _, _, skewness, beta2 = describe(sample)
    beta1 = skewness**2
    system = johnson_system(beta1, beta2) if beta2 > beta1 + 1 else "johnson_sb"
    if system == "normal" or (system == "johnson_sl" and skewness < 0):
        system = "johnson_su"  # no curve lies there, but S_U comes as near as one likes
    text = (
        f"{FAMILIES[system].title} was chosen from the sample's beta1 = {beta1:.4f} and "
        f"beta2 = {beta2:.4f}."
    )
    return system, Note(text)


def by_likelihood(
    systems: Mapping[str, CurveProblem], options: CurveOptions, start_in: str, labels: Sequence[str]
) -> tuple[CurveProblem, CurveFit]:
    """Fit each system, and return the best. Any `start_params` belong to the system `start_in`."""
    fits, llf = {}, {}
    for name, problem in systems.items():
        own = options if name == start_in else replace(options, start_params=None)
        try:
            fits[name] = fit_methods.fit(problem, "ml", own, labels)
        except ValueError:
            if name == start_in:
                raise
            continue  # the fixed parameters leave this system no curve that covers the data
        llf[name] = log_likelihoods(problem, fits[name].estimate.params).sum()

    def rank(name: str) -> float:
        """At equal likelihood, a maximum is better than a limit."""
        return llf[name] + _LIMIT_ACCURACY * fits[name].estimate.converged

    spikes = [name for name in fits if fits[name].estimate.is_spike and not systems[name].grouped]
    others = [name for name in fits if name not in spikes]
    chosen = max(others or spikes, key=rank)
    # The likelihood of raw values is unbounded at a spike, so its height there says nothing.
    # Grouping bounds it. A proper maximum keeps the benefit of the doubt.
    if rivals := [name for name in spikes if name != chosen]:
        grouped = {name: _grouped_likelihood(systems[name]) for name in (chosen, *rivals)}
        grouped[chosen] += _CLEARLY_BETTER if fits[chosen].estimate.converged else _LIMIT_ACCURACY
        chosen = max(grouped, key=grouped.__getitem__)

    heights = ", ".join(
        f"{systems[name].family.title} {'unbounded' if name in spikes else f'{llf[name]:.3f}'}"
        for name in fits
    )
    text = f"{systems[chosen].family.title} was chosen by its likelihood (logarithms: {heights})."
    if rivals:
        text += " Where that is unbounded, at a spike, the values were compared in classes."
    return systems[chosen], replace(fits[chosen], notes=(*fits[chosen].notes, Note(text)))


def _grouped_likelihood(problem: CurveProblem) -> float:
    """The greatest log-likelihood with a class for each distinct value, cut halfway to the next."""
    values, counts = np.unique(problem.samples[0].masses()[0], return_counts=True)
    edges = np.r_[-np.inf, (values[:-1] + values[1:]) / 2, np.inf]
    grouped = replace(problem, samples=(GroupedSample(edges, counts.astype(float)),))
    return log_likelihoods(grouped, best_curve(grouped, GroupedLikelihood).params).sum()
