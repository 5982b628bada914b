# Time pammtools on the model of exposures.py, with the follow-up and the doses on half-months.
# Usage: Rscript exposures.R PATIENTS.csv DOSES.csv
# Prints the CPU seconds of the split and the fit, or nothing if it is not installed.
if (!suppressMessages(requireNamespace("pammtools", quietly = TRUE))) quit()
suppressMessages({
  library(survival)
  library(mgcv)
  library(pammtools)
})
arguments <- commandArgs(trailingOnly = TRUE)
patients <- read.csv(arguments[1])
doses <- read.csv(arguments[2])

# pammtools needs a dose for every subject at every time of one grid.
grid <- seq(-6, 23.5, 0.5)
on_grid <- expand.grid(month = grid, id = patients$id)
cell <- (match(doses$id, patients$id) - 1) * length(grid) + findInterval(doses$month, grid)
on_grid$dose <- as.vector(tapply(doses$dose, factor(cell, seq_len(nrow(on_grid))), sum, default = 0))
in_window <- function(t, tz) t > tz & t <= tz + 12

seconds <- system.time({
  rows <- as_ped(
    list(patients, on_grid),
    Surv(time, dead) ~ age + cumulative(latency(month), dose, tz_var = "month", ll_fun = in_window),
    cut = seq(0, 24, 0.5), id = "id"
  )
  model <- gam(
    ped_status ~ s(tend, k = 5, bs = "cr") + age + s(month_latency, by = dose * LL, k = 7, bs = "cr"),
    family = poisson, offset = offset, data = rows, method = "REML"
  )
})
cat(seconds[["user.self"]] + seconds[["sys.self"]], "\n")
