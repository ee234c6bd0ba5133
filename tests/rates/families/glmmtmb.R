# Simulates a response in each family that glmmTMB has, and fits it in three forms.
# Run it in this folder, as `Rscript glmmtmb.R`. It writes simulated.csv and glmmtmb.json.
library(glmmTMB)

set.seed(1)
n <- 300
plot <- rep(1:20, length.out = n)
size <- runif(n, -1, 1)
trials <- sample(2:9, n, replace = TRUE)
eta <- 0.4 + 0.7 * size + rnorm(20, 0, 0.5)[plot]
count <- exp(eta + 1)
sigma <- exp(-0.7 + 0.3 * size)
theta <- exp(1 + 0.4 * size)
phi <- exp(2.5 + 0.4 * size)
present <- runif(n) > plogis(-1 + 0.6 * size)

plants <- data.frame(
  plot, size, trials,
  bernoulli = rbinom(n, 1, plogis(2 * eta - 1)),
  binomial = rbinom(n, trials, plogis(eta)),
  poisson = rpois(n, count),
  negative_binomial = rnbinom(n, theta, mu = count),
  zero_truncated_poisson = qpois(runif(n, dpois(0, count), 1), count),
  zero_truncated_negative_binomial = qnbinom(runif(n, dnbinom(0, theta, mu = count), 1), theta, mu = count),
  zero_inflated_poisson = present * rpois(n, count),
  zero_inflated_negative_binomial = present * rnbinom(n, theta, mu = 2 * count),
  normal = rnorm(n, eta, sigma),
  lognormal = rlnorm(n, eta, sigma),
  gamma = rgamma(n, sigma^-2, scale = exp(eta) * sigma^2),
  beta = rbeta(n, plogis(eta) * phi, plogis(-eta) * phi),
  student_t = eta + sigma * rt(n, 3),
  beta_binomial = rbinom(n, trials, rbeta(n, plogis(eta) * theta, plogis(-eta) * theta))
)
write.csv(signif(plants, 4), "simulated.csv", row.names = FALSE, quote = FALSE)
plants <- read.csv("simulated.csv")

# `spread` is our name for the dispersion, and `factor` takes glmmTMB's coefficients to its scale:
# version 1.1.5 has the log of a normal's variance, and the log of a gamma's shape.
stopifnot(packageVersion("glmmTMB") == "1.1.5")
case <- function(name, family, spread = NULL, factor = 1, left = name) {
  list(name = name, family = family, spread = spread, factor = factor, left = left)
}
links <- c("logit", "probit", "cloglog")
cases <- c(
  lapply(links, function(link) case("bernoulli", binomial(link))),
  lapply(links, function(link) case("binomial", binomial(link), left = "cbind(binomial, trials - binomial)")),
  list(
    case("poisson", poisson()),
    case("negative_binomial", nbinom2(), "theta"),
    case("zero_truncated_poisson", truncated_poisson()),
    case("zero_truncated_negative_binomial", truncated_nbinom2(), "theta"),
    case("zero_inflated_poisson", poisson()),
    case("zero_inflated_negative_binomial", nbinom2(), "theta"),
    case("normal", gaussian(), "sigma", 0.5),
    case("lognormal", gaussian(), "sigma", 0.5, left = "log(lognormal)"),
    case("gamma", Gamma("log"), "sigma", -0.5),
    case("beta", beta_family(), "phi"),
    case("student_t", t_family(), "sigma")
  ),
  lapply(links, function(link) {
    case("beta_binomial", betabinomial(link), "phi", left = "cbind(beta_binomial, trials - beta_binomial)")
  })
)

fit_case <- function(case, form) {
  inflated <- startsWith(case$name, "zero_inflated")
  if (form == "dispersion" && is.null(case$spread) && !inflated) return(NULL)
  right <- if (form == "random") "size + (1 | plot)" else "size"
  other <- if (form == "dispersion") ~size else ~1
  fit <- glmmTMB(
    as.formula(paste(case$left, "~", right)), plants, case$family,
    dispformula = if (is.null(case$spread)) ~1 else other, ziformula = if (inflated) other else ~0
  )
  stopifnot(fit$fit$convergence == 0, fit$sdr$pdHess)

  estimate <- fit$fit$par
  se <- sqrt(diag(fit$sdr$cov.fixed))
  block <- names(estimate)
  prefix <- c(beta = "", betazi = "zero.", betad = paste0(case$spread, "."), psi = "nu.")
  labels <- paste0(prefix[block], c("Intercept", "size")[1 + duplicated(block)])
  factor <- ifelse(block == "betad", case$factor, 1)
  estimate <- setNames(estimate * factor, ifelse(block == "theta", "sd(plot)", labels))
  se <- setNames(se * abs(factor), names(estimate))
  estimate[block == "theta"] <- exp(estimate[block == "theta"])
  jacobian <- if (case$name == "lognormal") -sum(log(plants$lognormal)) else 0
  list(
    family = case$name, link = case$family$link, form = form, loglik = as.numeric(logLik(fit)) + jacobian,
    estimate = as.list(estimate), se = as.list(se[block != "theta"])
  )
}

fits <- unlist(lapply(cases, function(case) lapply(c("plain", "dispersion", "random"), fit_case, case = case)), FALSE)
rows <- sapply(Filter(Negate(is.null), fits), jsonlite::toJSON, auto_unbox = TRUE, digits = 8)
writeLines(c("[", paste(rows, collapse = ",\n"), "]"), "glmmtmb.json")
