"""Maximum likelihood with normal random effects, which are integrated out of the likelihood.

With one grouping factor the integral splits into one for each subject, and is found by adaptive
Gauss-Hermite quadrature (`quadrature/`). With several it does not split, and Laplace's
approximation takes its place (`laplace/`). `estimator.py` is the way in.
"""
