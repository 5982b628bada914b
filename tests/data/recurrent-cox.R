# Writes recurrent-cox.json, the values of R's survival on recurrent-cox.csv. Run it in this folder.
library(survival)
d <- read.csv("recurrent-cox.csv")
d$w <- as.numeric(d$w)
new <- data.frame(x = c(-0.5, 1), f = c("a", "c"), g = c("p", "q"), o = c(0, 0.4))
times <- c(2, 5.5, 12)
numbers <- function(x) paste0("[", paste(format(as.numeric(x), digits = 10, trim = TRUE), collapse = ", "), "]")
cases <- list(
  plain = list(Surv(stop, event) ~ x + f),
  late = list(Surv(start, stop, event) ~ x + f + strata(g)),
  weighted = list(Surv(start, stop, event) ~ x + f + offset(o), weights = quote(w)),
  clustered = list(Surv(start, stop, event) ~ x + f + strata(g), weights = quote(w), cluster = quote(id))
)
lines <- c()
for (name in names(cases)) for (ties in c("efron", "breslow")) {
  control <- coxph.control(eps = 1e-12, toler.chol = 1e-14)
  fit <- do.call(coxph, c(cases[[name]], list(data = quote(d), ties = ties, control = control, model = TRUE)))
  curves <- lapply(1:2, function(i) summary(survfit(fit, new[i, ], conf.type = "log-log"), times = times))
  each <- function(key) unlist(lapply(curves, `[[`, key))
  means <- sapply(1:2, function(i) summary(survfit(fit, new[i, ]), rmean = 12)$table["rmean"])
  values <- list(
    params = coef(fit), cov = vcov(fit), llf = fit$loglik[2],
    tests = c(fit$wald.test, 2 * diff(fit$loglik), fit$score),
    survival = each("surv"), se = each("std.err"), ci_lower = each("lower"), ci_upper = each("upper"),
    rmst = means, martingale = resid(fit)[1:25], deviance = resid(fit, "deviance", weighted = FALSE)[1:25],
    schoenfeld = colSums(resid(fit, "schoenfeld", weighted = FALSE)^2),
    scaled = colSums(resid(fit, "scaledsch")^2)
  )
  for (g in c("km", "identity", "log")) values[[g]] <- cox.zph(fit, g)$table[, "chisq"]
  body <- paste0('  "', names(values), '": ', sapply(values, numbers), collapse = ",\n")
  lines <- c(lines, paste0('"', name, " ", ties, '": {\n', body, "\n}"))
}
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "recurrent-cox.json")
