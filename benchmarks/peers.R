# Time an R package on one workload of speed.py, or write a data set that it ships.
# Usage: Rscript peers.R PACKAGE WORKLOAD FILE.csv RUNS
# Prints the median seconds and the package's version, or nothing if it is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[1]
workload <- arguments[2]
if (!suppressMessages(requireNamespace(package, quietly = TRUE))) quit()
suppressMessages({
  library(survival)
  library(package, character.only = TRUE)
})

if (workload == "data") {
  data(list = c(frailtypack = "readmission", SmoothHazard = "Paq1000")[package])
  d <- if (package == "frailtypack") {
    with(readmission, data.frame(id, start = t.start, stop = t.stop, event, death,
                                 female = +(sex == "Female"), treated = +(chemo == "Treated")))
  } else {
    with(Paq1000, data.frame(entry = e, left = l, right = ifelse(dementia == 1, r, NA), time = t,
                             dead = death, certif, gender))
  }
  write.csv(d, arguments[3], row.names = FALSE)
  quit()
}

d <- read.csv(arguments[3], stringsAsFactors = TRUE)
if (!is.null(d$hospital)) d$hospital <- factor(d$hospital)

penalized <- function(formula) survPen(formula, d, t1 = fu, event = dead)

# An approximation: a Poisson model of quarters of a year, with binned covariates.
quarters <- function(formula) {
  rows <- survSplit(Surv(fu, dead) ~ ., d, cut = seq(0.25, 4.75, 0.25))
  rows <- transform(rows, t = tstart + 0.125, exposure = log(fu - tstart))
  bam(formula, family = poisson, offset = exposure, data = rows, discrete = TRUE)
}

three_states <- function(...) {
  rows <- transform(d, ill = +!is.na(right), right = ifelse(is.na(right), left, right))
  idm(Hist(list(left, right), ill, entry = entry) ~ certif + gender,
      Hist(time, dead, entry = entry) ~ gender, ~1, data = rows, ...)
}

fit <- function() switch(
  paste(package, workload),
  "survPen spline" = penalized(~ smf(fu, df = 10)),
  "survPen additive" = penalized(~ smf(fu, df = 10) + smf(age, df = 10) + smf(yod, df = 10) + sex + stage),
  "survPen tensor2" = penalized(~ tensor(fu, age, df = c(5, 5))),
  "survPen tensor3" = penalized(~ tensor(fu, age, yod, df = c(5, 5, 5))),
  "survPen tensor3_net" = survPen(~ tensor(fu, age, yod, df = c(5, 5, 5)), d, t1 = fu, event = dead, expected = rate),
  "survPen random" = penalized(~ smf(fu, df = 10) + age + sex + stage + rd(hospital)),
  "mgcv spline" = quarters(dead ~ s(t, bs = "cr", k = 10)),
  "mgcv additive" = quarters(dead ~ s(t, bs = "cr", k = 10) + s(age, bs = "cr", k = 10) + s(yod, bs = "cr", k = 10) + sex + stage),
  "mgcv tensor2" = quarters(dead ~ te(t, age, k = c(5, 5))),
  "mgcv tensor3" = quarters(dead ~ te(t, age, yod, k = c(5, 5, 5))),
  "mexhaz frailty" = mexhaz(Surv(fu, dead) ~ age + sex + stage, data = d, base = "exp.ns", knots = c(0.5, 1, 2, 3), random = "hospital"),
  "survival cox" = coxph(Surv(fu, dead) ~ age + yod + sex + stage, d),
  "survival cox_robust" = coxph(Surv(fu, dead) ~ age + yod + sex + stage, d, cluster = hospital),
  "frailtypack joint_weibull" = frailtyPenal(
    Surv(start, stop, event) ~ cluster(id) + female + treated + terminal(death), ~ female + treated,
    data = d, recurrentAG = TRUE, hazard = "Weibull"),
  "frailtypack joint_mspline" = frailtyPenal(
    Surv(gap, event) ~ cluster(id) + female + treated + terminal(death), ~ female + treated,
    data = transform(d, gap = stop - start), n.knots = 14, kappa = c(9.55e9, 1.41e12)),
  "SmoothHazard idm_weibull" = three_states(),
  "SmoothHazard idm_mspline" = three_states(method = "Splines", kappa = c(8e5, 2e5, 5e4)),
  "SmoothHazard idm_cv" = three_states(method = "Splines", CV = TRUE)
)

# Repeat a fit only while that is cheap.
seconds <- c()
while (length(seconds) < as.integer(arguments[4]) && sum(seconds) < 5) {
  seconds <- c(seconds, system.time(capture.output(model <- fit()))[["elapsed"]])
}
cat("\n", median(seconds), format(packageVersion(package)), "\n")
