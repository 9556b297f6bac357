# Makes glmmtmb.json from serial.csv: cd tests/mixed && Rscript glmmtmb.R
# serial.csv is related_data.visits(count=80, weeks=range(8), correlation=0.85, cuts=[0]) less a
# tenth of its rows, with month = week ** 1.5 / 4.
suppressMessages(library(glmmTMB))
data <- read.csv("serial.csv")
data$visit <- factor(data$week)
data$when <- numFactor(data$month)
case <- function(term, time, correlation) {
  fit <- glmmTMB(as.formula(paste("y ~ arm +", term)), data, family = binomial)
  fixed <- summary(fit)$coefficients$cond[2:1, ]
  theta <- unname(getME(fit, "theta"))
  list(
    time = time, llf = c(logLik(fit)), bse = unname(fixed[, 2]),
    params = c(unname(fixed[, 1]) * c(1, -1), exp(2 * theta[1]), correlation(theta[2]))
  )
}
found <- list(
  ar1 = case("ar1(0 + visit | id)", "week", function(x) x / sqrt(1 + x^2)),
  ou = case("ou(0 + when | id)", "month", function(x) exp(-exp(x)))
)
jsonlite::write_json(found, "glmmtmb.json", digits = 7, auto_unbox = TRUE)
