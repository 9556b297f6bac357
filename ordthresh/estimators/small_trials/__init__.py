"""Tests and intervals for trials with few subjects in a level, or with separation.

They do for ratings what REML and the F test do for measurements:

1. `spacing` estimates the spacing of the thresholds, which plays the part of 1 / sigma, with the
   effects integrated out. So it neither stretches nor diverges.
2. `locations` holds that estimate, and fits the effects.
3. `cell_curves` gives the likelihood ratio of any contrast of them, without a refit. Several
   contrasts at once get one of the `score_tests`: from the `linearised` model, or for scale and
   nominal effects from their `spacing_scores`.
4. `design_effects` divides either by the dispersion between the units, and gives the df for F.
   `cell_scales` allows for the errors of any scale effects.

`trial` lays out the ratings for these steps, and `trial_analysis` joins them.
"""
