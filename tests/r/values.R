# R's values for the bundled cohorts. In this folder: Rscript values.R
# Needs survival, cmprsk and jsonlite.
library(survival)
library(cmprsk)

cohort <- function(name) read.csv(sprintf("../../riskrace/data/cohorts/%s.csv", name))

cox_values <- function(fit) list(
  estimate = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))), zph = unname(cox.zph(fit)$table[, "chisq"])
)

of_cohort <- function(name, covariates, group, times) {
  d <- na.omit(cohort(name)[c("time", "event", covariates)])
  right <- paste(covariates, collapse = " + ")
  x <- model.matrix(as.formula(paste("~", right)), d)[, -1]
  curves <- summary(survfit(Surv(time, factor(event)) ~ 1, d), times = times)
  causes <- lapply(1:2, function(j) {
    formula <- as.formula(sprintf("Surv(time, event == %d) ~ %s", j, right))
    gray <- crr(d$time, d$event, x, failcode = j, gtol = 1e-10)
    weibull <- survreg(formula, d)
    list(
      cox = cox_values(coxph(formula, d, x = TRUE)),
      fine_gray = list(estimate = unname(gray$coef), se = sqrt(diag(gray$var))),
      weibull = list(shape = 1 / weibull$scale, log_time_ratio = unname(coef(weibull)[-1]))
    )
  })
  list(
    covariates = covariates, group = group, times = times, causes = causes,
    incidence = t(curves$pstate), incidence_se = t(curves$std.err),
    gray = unname(cuminc(d$time, d$event, d[[group]])$Tests[, "stat"])
  )
}

pbc <- cohort("pbcseq")
values <- list(
  versions = list(R = as.character(getRversion()), survival = format(packageVersion("survival")),
                  cmprsk = format(packageVersion("cmprsk"))),
  melanoma = of_cohort("melanoma", c("sex", "age", "thickness", "ulcer"), "ulcer", c(1, 3, 5, 8)),
  mgus2 = of_cohort("mgus2", c("age", "sex", "hgb", "mspike"), "sex", c(24, 60, 120, 240)),
  pbcseq = lapply(1:2, function(j) cox_values(coxph(Surv(start, stop, event == j) ~ age + bili + albumin, pbc, x = TRUE)))
)
jsonlite::write_json(values, "values.json", digits = I(10), auto_unbox = TRUE, pretty = TRUE)
