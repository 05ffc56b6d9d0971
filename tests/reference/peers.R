# The reference values that come from R packages, printed as JSON. See README.md.

suppressPackageStartupMessages({
  library(lmerTest)
  library(glmmTMB)
  library(lavaan)
  library(survival)
})

script <- sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))
bundled_folder <- file.path(dirname(script), "..", "..", "datasets")
outside_folder <- Sys.getenv("SMFI_TEST_DATA")

read_from <- function(folder, name) {
  read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE, na.strings = "")
}
bundled <- function(name) read_from(bundled_folder, name)
outside <- function(name) read_from(outside_folder, name)

# I() keeps a vector of one value a JSON array.
coefficients_of <- function(table) list(coef = I(unname(table[, 1])), coef_se = I(unname(table[, 2])))

# The standard deviations of random intercepts, under smfi's names.
intercept_sds <- function(variances) {
  sds <- lapply(variances, function(each) sqrt(each[1, 1]))
  setNames(sds, sprintf("sd(Intercept|%s)", names(variances)))
}

# glmmTMB, and not glmer, since its Laplace approximation has an exact gradient.
laplace <- function(formula, data) {
  fit <- glmmTMB(formula, data, family = binomial)
  c(
    coefficients_of(coef(summary(fit))$cond),
    list(named = intercept_sds(VarCorr(fit)$cond), llf = c(logLik(fit)))
  )
}

# Estimates and tests are REML's. The log-likelihood, BIC and profiles are those of the ML fit.
sleepstudy_values <- function() {
  data <- bundled("sleepstudy")
  reml <- lmer(Reaction ~ Days + (Days | Subject), data)
  ml <- lmer(Reaction ~ Days + (Days | Subject), data, REML = FALSE)
  table <- coef(summary(reml))
  effects <- VarCorr(reml)$Subject
  spreads <- c("sd(Intercept|Subject)", "cor(Intercept,Days|Subject)", "sd(Days|Subject)", "sigma")
  sds <- attr(effects, "stddev")
  estimates <- c(sds[1], attr(effects, "correlation")[1, 2], sds[2], sigma(reml))
  ends <- confint(ml, method = "profile", quiet = TRUE)
  # lme4 releases differ in whether the correlation comes before or after the second sd.
  correlation <- which(ends[1:3, 1] < 0)
  ends <- ends[c(1, correlation, setdiff(2:3, correlation), 4:6), ]
  c(coefficients_of(table), list(
    coef_p = unname(table[, "Pr(>|t|)"]),
    named = setNames(as.list(estimates), spreads),
    llf = c(logLik(ml)),
    bic = BIC(ml),
    profile = setNames(lapply(1:6, function(k) unname(ends[k, ])), c(spreads, "Intercept", "Days"))
  ))
}

ols_values <- function() {
  fit <- lm(Temp ~ Wind + I(Wind^2) + factor(Month), bundled("airquality"))
  table <- coef(summary(fit))
  c(coefficients_of(table), list(
    coef_p = unname(table[, 4]),
    named = list(sigma = sigma(fit)),
    llf = c(logLik(fit)),
    bic = BIC(fit)
  ))
}

tobin_values <- function() {
  formula <- Surv(durable, durable > 0, type = "left") ~ age + quant
  fit <- survreg(formula, bundled("tobin"), dist = "gaussian")
  c(
    coefficients_of(summary(fit)$table[names(coef(fit)), ]),
    list(named = list(sigma = fit$scale), llf = c(logLik(fit)))
  )
}

insteval_values <- function() {
  fit <- lme4::lmer(y ~ service + (1 | s) + (1 | d), outside("InstEval"), REML = FALSE)
  list(
    coef = unname(fixef(fit)),
    named = c(intercept_sds(VarCorr(fit)), sigma = sigma(fit)),
    llf = c(logLik(fit))
  )
}

# Full-information maximum likelihood, given the complete covariates.
airquality_values <- function() {
  model <- "Ozone ~ Solar.R + Wind + Temp \n Solar.R ~ Wind + Temp"
  fit <- sem(model, bundled("airquality"), missing = "ml", fixed.x = TRUE)
  estimates <- coef(fit)
  table <- cbind(estimates, sqrt(diag(vcov(fit))))
  c(coefficients_of(table[paste0("Ozone~", c("1", "Solar.R", "Wind", "Temp")), ]), list(
    named = list(
      sigma = sqrt(estimates[["Ozone~~Ozone"]]),
      "Solar.R ~ Temp" = estimates[["Solar.R~Temp"]],
      "Solar.R ~ sigma" = sqrt(estimates[["Solar.R~~Solar.R"]])
    ),
    llf = c(logLik(fit))
  ))
}

mvn_values <- function() {
  model <- "Ozone ~~ Solar.R + Wind \n Solar.R ~~ Wind"
  fit <- sem(model, bundled("airquality"), missing = "ml")
  moments <- fitted(fit)
  list(llf = c(logLik(fit)), named = list(
    "mean(Ozone)" = moments$mean[["Ozone"]],
    "mean(Solar.R)" = moments$mean[["Solar.R"]],
    "sd(Ozone)" = sqrt(moments$cov["Ozone", "Ozone"]),
    "cor(Ozone,Wind)" = cov2cor(moments$cov)["Ozone", "Wind"]
  ))
}

values <- list(
  salamander_laplace = laplace(mate ~ 0 + cross + (1 | female) + (1 | male), bundled("salamander")),
  cbpp_laplace = laplace(
    cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), bundled("cbpp")
  ),
  sleepstudy = sleepstudy_values(),
  ols = ols_values(),
  tobin = tobin_values(),
  airquality = airquality_values(),
  mvn = mvn_values()
)
if (nzchar(outside_folder)) {
  values$verbagg_laplace <- laplace(
    r2 ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), outside("VerbAgg")
  )
  values$insteval <- insteval_values()
} else {
  message("SMFI_TEST_DATA is not set, so verbagg_laplace and insteval are left out.")
}
cat(jsonlite::toJSON(values, auto_unbox = TRUE, digits = I(8), pretty = TRUE), "\n")
