# Makes effect_peers.json. From the project's root, with any empty folder:
#   PYTHONPATH=tests python tests/inference/inference_data.py FOLDER
#   Rscript tests/inference/effect_peers.R FOLDER
suppressMessages({library(ordinal); library(emmeans); library(jsonlite)})
visits <- read.csv(file.path(commandArgs(trailingOnly = TRUE)[1], "visits.csv"), stringsAsFactors = TRUE)
visits <- transform(visits, y = ordered(y), id = factor(id))

numbers <- function(found, ...) {
  table <- as.data.frame(summary(found, infer = TRUE, ...))
  at <- match("SE", names(table))
  list(estimate = table[[at - 1]], se = table$SE, ci_lower = table$asymp.LCL,
       ci_upper = table$asymp.UCL, pvalue = table$p.value)
}
latent <- function(fit) {
  slopes <- emtrends(fit, ~arm, "week")
  list(
    slopes = numbers(slopes),
    slope_pairs = numbers(pairs(slopes)),
    curve = numbers(emtrends(fit, ~age, "age", at = list(age = c(2, 4)), delta.var = 1e-6)),
    interaction = numbers(contrast(emmeans(fit, ~sex * arm), interaction = "pairwise")),
    proportional = numbers(emmeans(fit, ~arm, weights = "proportional")),
    proportional_at = numbers(emmeans(fit, ~arm, weights = "proportional", at = list(centre = c("u", "w")))),
    odds_ratios = numbers(pairs(update(emmeans(fit, ~arm), tran = "log")), type = "response")
  )
}
bounded <- function(fit) {
  risks <- emmeans(fit, ~arm, mode = "exc.prob", at = list(cut = "2|3"), weights = "proportional")
  # emtrends has no grid for mean scores.
  scores <- emmeans(fit, ~week | arm, mode = "mean.class", at = list(week = mean(visits$week) + c(-1e-4, 1e-4)))
  list(
    exceedance = numbers(risks),
    risk_ratios = numbers(pairs(regrid(risks, transform = "log")), type = "response"),
    score_slopes = numbers(contrast(scores, list(slope = c(-1, 1) / 2e-4))),
    score_interaction = numbers(contrast(emmeans(fit, ~sex * arm, mode = "mean.class"), interaction = "pairwise"))
  )
}

fixed <- clm(y ~ arm * (week + sex) + centre + age + I(age^2), data = visits,
             control = clm.control(gradTol = 1e-10))
mixed <- clmm(y ~ arm * (week + sex) + centre + age + I(age^2) + (1 | id), data = visits, nAGQ = 15)
write_json(list(clm = c(latent(fixed), bounded(fixed)), clmm = c(latent(mixed), bounded(mixed))),
           "tests/inference/effect_peers.json", digits = I(8))
