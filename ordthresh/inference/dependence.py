"""Which ratings belong together, and whether a fit's likelihood and covariance know it."""

from __future__ import annotations

from ordthresh._messages import NotApplicable
from ordthresh.data.design import Design
from ordthresh.estimators.sandwich import Clusters
from ordthresh.inference.fit import Fit


def is_repeated(fit: Fit) -> bool:
    """Whether some subject, or some cluster of the covariance, has several ratings."""
    tally, clusters = fit.tally, fit.estimate.covariance.n_clusters
    return bool(fit.spec.random) or any(
        n is not None and n < tally.ratings * (1 - 1e-12) for n in (tally.subjects, clusters)
    )


def is_ignored_by_estimate(fit: Fit) -> bool:
    """Whether the model describes repeated ratings one at a time.

    Random effects join them, and so does the previous rating in a transition model.
    """
    return is_repeated(fit) and not fit.spec.random and fit.schema.chain is None


def is_ignored_by_covariance(fit: Fit) -> bool:
    """For a likelihood: whether its covariance takes repeated ratings as independent too."""
    return is_ignored_by_estimate(fit) and (fit.cov_kind.is_model_based or fit.cov_kind.by_rows)


def clusters_of(fit: Fit, design: Design) -> Clusters:
    """The independent units: the covariance's clusters, else the subjects, else the rows."""
    if fit.spec.random.joins_subjects:
        raise no_subjects_error()
    if (given := fit.settings.clusters) is not None:
        return Clusters.of_codes(given)
    return Clusters.of_units(design)


def no_subjects_error() -> NotApplicable:
    return NotApplicable(
        "This needs independent subjects, and a model with several random factors, kinship or ar1 "
        "has none. random_effects_frame(factor) shows which levels stand out."
    )


def largest_cluster(fit: Fit) -> float:
    design = fit.ratings("This").design
    return float(clusters_of(fit, design).sizes(design).max())


def require_likelihood(fit: Fit, purpose: str, remedy: str) -> None:
    """Refuse a fit whose weights make its objective a pseudo-likelihood."""
    if not (weighting := fit.weighting).has_likelihood:
        raise NotApplicable(
            f"{purpose} does not apply with {weighting.name}: a weighted log-likelihood is not "
            f"that of the data, so its differences are not chi-square. {remedy}"
        )


def require_maximum(fit: Fit, purpose: str, remedy: str) -> None:
    """Refuse a fit that is not the maximum of a likelihood."""
    if not fit.estimate.method.maximises_likelihood:
        how = (
            "bias_reduction=True" if fit.settings.bias_reduction else repr(fit.estimate.method.name)
        )
        raise NotApplicable(
            f"{purpose} needs the maximum of a likelihood, which a fit with {how} is not. "
            f"{remedy[:-1]}, or fit with plain method='ml'."
        )
    if not fit.estimate.convergence.converged:
        raise ValueError(
            f"{purpose} needs the maximum of a likelihood, and the fit has not converged. Raise "
            "maxiter, or simplify the model."
        )
