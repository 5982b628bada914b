# The values of SmoothHazard 2025.07.24 in tests/models/test_illness_death.py, on simulated people.
library(SmoothHazard)
library(prodlim)
d <- read.csv("idm-cohort.csv")
d$ill <- as.integer(!is.na(d$right))
d$right <- ifelse(d$ill == 1, d$right, d$left)
fit <- idm(Hist(list(left, right), ill, entry = entry) ~ x, Hist(time, dead, entry = entry) ~ x, ~x,
           data = d)
print(list(llf = fit$loglik[2], coef = fit$coef), digits = 9)
