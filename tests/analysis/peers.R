# Writes peers.csv, a simulated data set, and peers.json, R's answers on it, for test_new_predictions.py.
# Run it in this folder: Rscript peers.R
suppressMessages({library(ordinal); library(emmeans); library(survival); library(glmmTMB)})
set.seed(1)
n <- 240
d <- data.frame(x = round(rnorm(n), 2), z = round(rnorm(n), 2), f = sample(c("a", "b", "c"), n, TRUE))
eta <- 0.6 * d$x + 0.5 * (d$f == "b")
d$o <- findInterval(eta + rlogis(n), c(-1, 0.3, 1.6)) + 1
d$count <- rnbinom(n, mu = exp(1 + eta), size = 3) * (runif(n) > plogis(-1 + d$z))
life <- exp(eta) * rweibull(n, 1.5); end <- rexp(n, 0.25)
d$time <- round(pmin(life, end), 3) + 0.001; d$event <- 1 * (life < end)
write.csv(d, "peers.csv", row.names = FALSE, quote = FALSE)
new <- data.frame(x = c(-1, 0.5), z = c(1, 0), f = c("a", "b"))
found <- list()
keep <- function(name, ...) found[[name]] <<- unname(unlist(list(...)))

d$o <- ordered(d$o)
fit <- clm(o ~ x + f, data = d)
p <- predict(fit, new, se.fit = TRUE, interval = TRUE)
keep("clm", t(p$fit), t(p$se.fit), t(p$lwr), t(p$upr))
keep("latent", summary(emmeans(fit, "f"))[c("emmean", "SE")])
keep("contrasts", summary(pairs(emmeans(fit, "f")))[c("estimate", "SE", "p.value")])
keep("level", summary(emmeans(fit, ~ f | o, mode = "prob", at = list(o = "2")))[4:6, c("prob", "SE")])
keep("nominal", anova(fit, clm(o ~ 1, nominal = ~ x + f, data = d))$LR.stat[2], nominal_test(fit)$LRT[-1])
small <- clmm2(rating ~ temp + contact, random = judge, data = wine, nAGQ = 20)
large <- clmm2(rating ~ temp, nominal = ~ contact, random = judge, data = wine, nAGQ = 20)
keep("wine", 2 * c(logLik(large) - logLik(small)))

fit <- glmmTMB(count ~ x + f, ziformula = ~ z, dispformula = ~ z, family = nbinom2, data = d)
for (type in c("response", "conditional", "zprob", "disp"))
  keep(type, predict(fit, new, type = type, se.fit = TRUE))
without <- function(...) 2 * c(logLik(fit) - logLik(update(fit, ...)))
keep("dropped", without(ziformula = ~ 1), without(dispformula = ~ 1))

times <- c(0.5, 1, 2)
for (dist in c("weibull", "lognormal")) {
  fit <- survreg(Surv(time, event) ~ x + f, d, dist = dist)
  keep(paste(dist, "median"), predict(fit, new, type = "quantile", p = 0.5, se.fit = TRUE))
  keep(dist, lapply(predict(fit, new, type = "lp"), function(lp) 1 - psurvreg(times, lp, fit$scale, dist)))
}
fit <- coxph(Surv(time, event) ~ x + f, d)
keep("cox", summary(survfit(fit, new, conf.type = "log-log"), times)[c("surv", "std.err", "lower", "upper")])

lines <- sprintf(' "%s": [%s]', names(found), sapply(found, function(v) toString(signif(v, 8))))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "peers.json")
