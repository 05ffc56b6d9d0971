# The values that test_families.py holds smfi to. Run here: Rscript families.R > families.json
suppressMessages({
  library(glmmTMB)
  library(nlme)
  library(ordinal)
  library(pscl)
  library(survival)
})
read <- function(name) read.csv(file.path("../../datasets", paste0(name, ".csv")))
wine <- transform(read("wine"), rating = ordered(rating), judge = factor(judge))
students <- read("biochemists")
herds <- transform(read("cbpp"), period = factor(period))
sleep <- read("sleepstudy")
air <- subset(read("airquality"), !is.na(Ozone))

# The spells between a patient's visits, up to the first at which ascites is found.
visits <- subset(read("pbcseq"), !is.na(ascites))
visits$stop <- ave(visits$year, visits$id, FUN = function(t) c(t[-1], NA))
visits$event <- ave(visits$ascites, visits$id, FUN = function(a) c(a[-1], NA))
spells <- subset(visits, !is.na(stop) & ave(ascites, id, FUN = cumsum) == 0)
patients <- spells[!duplicated(spells$id, fromLast = TRUE), ]
patients$lower <- with(patients, ifelse(event == 0, stop, ifelse(year > 0, year, NA)))
patients$upper <- with(patients, ifelse(event == 0, NA, stop))

figures <- function(estimates, covariance, llf = NA, others = c()) {
  errors <- sqrt(diag(as.matrix(covariance)))[seq_along(estimates)]
  list(estimates = I(unname(estimates)), errors = I(unname(errors)), llf = c(llf), others = as.list(others))
}
cumulative <- function(fit) {
  own <- names(fit$beta)
  figures(fit$beta, vcov(fit)[own, own], logLik(fit), c("threshold[4|5]" = fit$alpha[[4]]))
}
tmb <- function(fit, others = c()) figures(fixef(fit)$cond, vcov(fit)$cond, logLik(fit), others)
counts <- function(fit, sign = 1) {
  others <- c("zero ~ ment" = sign * fit$coefficients$zero[["ment"]], theta = unname(fit$theta))
  figures(fit$coefficients$count, vcov(fit), logLik(fit), others)
}
times <- function(fit) figures(coef(fit), vcov(fit), fit$loglik[2], c(scale = fit$scale))
hazards <- function(fit) figures(coef(fit), vcov(fit))

found <- list()
for (link in c("logit", "probit", "cloglog")) {
  found[[paste0("clm_", link)]] <- cumulative(clm(rating ~ temp + contact, data = wine, link = link))
  # clmm's cloglog is the mirror image of clm's, and its loglog is clm's cloglog.
  own <- if (link == "cloglog") "loglog" else link
  mixed <- clmm(rating ~ temp + contact + (1 | judge), data = wine, link = own, nAGQ = 20)
  found[[paste0("clmm_", link)]] <- cumulative(mixed)
}
for (dist in c("poisson", "negbin")) {
  parts <- art ~ fem + kid5 + ment | ment
  found[[paste0("zeroinfl_", dist)]] <- counts(zeroinfl(parts, students, dist = dist, reltol = 1e-14))
  # pscl's hurdle models the chance of a positive count.
  found[[paste0("hurdle_", dist)]] <- counts(hurdle(parts, students, dist = dist, reltol = 1e-14), -1)
}
fit <- glmmTMB(art ~ fem + kid5, students, nbinom2, dispformula = ~kid5)
found$nbinom2_dispersion <- tmb(fit, c("dispersion ~ kid5" = fixef(fit)$disp[[2]]))
fit <- glmmTMB(cbind(incidence, size - incidence) ~ period, herds, betabinomial)
found$betabinomial <- tmb(fit, c(precision = sigma(fit)))
fit <- glmmTMB(I(Ozone / 200) ~ Wind, air, beta_family, dispformula = ~Wind)
found$beta <- tmb(fit, c("dispersion ~ Wind" = fixef(fit)$disp[[2]]))
fit <- glmmTMB(I(Ozone / 20) ~ Wind, air, t_family)
found$t <- tmb(fit, c(sigma = sigma(fit), df = family_params(fit)[[1]]))

rate <- function(fit) c("dispersion ~ Days" = coef(fit$modelStruct$varStruct)[[1]])
fit <- gls(Reaction ~ Days, sleep, weights = varExp(form = ~Days))
found$gls_varExp <- figures(coef(fit), vcov(fit), others = rate(fit))
fit <- gls(Ozone ~ Wind, air, weights = varIdent(form = ~ 1 | Month))
found$gls_varIdent <- figures(coef(fit), vcov(fit))
fit <- lme(Reaction ~ Days, sleep, ~ 1 | Subject, weights = varExp(form = ~Days))
found$lme_varExp <- figures(fixef(fit), vcov(fit), others = rate(fit))

for (dist in c("weibull", "lognormal")) {
  for (type in c("right", "left")) {
    fit <- survreg(Surv(stop, event, type = type) ~ age + log(bili), patients, dist = dist)
    found[[paste0(dist, "_", type)]] <- times(fit)
  }
  fit <- survreg(Surv(lower, upper, type = "interval2") ~ age + log(bili), patients, dist = dist)
  found[[paste0(dist, "_interval")]] <- times(fit)
}
found$cox <- hazards(coxph(Surv(stop, event) ~ age + log(bili), patients))
found$cox_spells <- hazards(coxph(Surv(year, stop, event) ~ age + log(bili), spells))
found$cox_age <- hazards(coxph(Surv(age + year, age + stop, event) ~ trt + log(bili), spells))

lines <- sapply(found, jsonlite::toJSON, auto_unbox = TRUE, digits = 8, na = "null")
cat("{\n", paste0('  "', names(found), '": ', lines, collapse = ",\n"), "\n}\n", sep = "")
