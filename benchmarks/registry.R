# Usage: Rscript registry.R FOLDER
# Writes relsurv's colorectal cohort and its life table to the folder, and prints the CPU seconds
# and the statistic of its test of net survival by sex.
suppressPackageStartupMessages(library(relsurv))
folder <- commandArgs(TRUE)[1]

patients <- with(colrec, data.frame(
  days = time, dead = stat, age = age / 365.241, sex = c("male", "female")[sex],
  diagnosis = as.Date(as.numeric(diag), origin = "1960-01-01")
))
rates <- expand.grid(dimnames(slopop))
rates$rate <- as.numeric(slopop) * 365.241
write.csv(patients, file.path(folder, "patients.csv"), row.names = FALSE)
write.csv(rates, file.path(folder, "rates.csv"), row.names = FALSE)

seconds <- system.time(test <- rs.diff(
  Surv(time, stat) ~ sex, data = colrec, ratetable = slopop, rmap = list(age = age, year = diag)
))
cat(seconds[["user.self"]] + seconds[["sys.self"]], test$test.stat, "\n")
