# Writes kaplan-meier.json, with survival's survfit and survdiff. Run it in this folder.
library(survival)
d <- read.csv("../../smsurv/datasets/cancer.csv")[1:400, ]
d$stop <- ceiling(4 * d$t) / 4
d$start <- ifelse(d$id %% 3 == 0, floor(2 * d$stop) / 4, 0)
d$w <- 0.5 + d$id %% 7 / 3
times <- c(0.25, 1.1, 3, 7.5)

values <- function(fit) {
  at <- summary(fit, times)
  quantiles <- quantile(fit, c(0.25, 0.5))
  list(
    predicted = at$surv, se = at$std.err, ci_lower = at$lower, ci_upper = at$upper,
    quantile = t(quantiles$quantile), quantile_lower = t(quantiles$lower),
    quantile_upper = t(quantiles$upper)
  )
}
test <- function(fit) {
  list(statistic = fit$chisq, observed = rowSums(cbind(fit$obs)), expected = rowSums(cbind(fit$exp)))
}
cases <- list(
  plain = values(survfit(Surv(stop, dead) ~ stage, d, conf.type = "log-log")),
  late = values(survfit(Surv(start, stop, dead) ~ stage, d, conf.type = "log-log")),
  sampled = values(survfit(
    Surv(stop, dead) ~ stage, d, weights = w, robust = TRUE, conf.type = "log-log"
  )),
  test = test(survdiff(Surv(stop, dead) ~ stage, d)),
  stratified_test = test(survdiff(Surv(stop, dead) ~ stage + strata(sex), d))
)
numbers <- function(x) paste(ifelse(is.na(x), "Infinity", sprintf("%.10g", x)), collapse = ", ")
fields <- function(case) paste0('  "', names(case), '": [', sapply(case, numbers), "]", collapse = ",\n")
entries <- paste0(' "', names(cases), '": {\n', sapply(cases, fields), "\n }", collapse = ",\n")
writeLines(c("{", entries, "}"), "kaplan-meier.json")
