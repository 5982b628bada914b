# Write msm's heart transplant data, and time msm's fit of constant intensities to them.
# Usage: Rscript visits.R FILE.csv TASK, where TASK is "data" or "fit".
# A fit prints its CPU seconds, its log-likelihood and the package's version.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(msm))

visits <- with(cav, data.frame(id = PTNUM, years, state, donor_age = dage, female = sex,
                               rejections = cumrej))
write.csv(visits, arguments[1], row.names = FALSE)
if (arguments[2] == "data") quit()

graph <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), c(0, 0, 0, 0))
# Without fnscale the likelihood overflows.
seconds <- system.time(
  fit <- msm(state ~ years, subject = id, data = visits, qmatrix = graph, gen.inits = TRUE,
             deathexact = 4, covariates = ~ donor_age + rejections,
             control = list(fnscale = 4000, maxit = 10000))
)
cat(seconds[["user.self"]] + seconds[["sys.self"]], sprintf("%.4f", -fit$minus2loglik / 2),
    format(packageVersion("msm")), "\n")
