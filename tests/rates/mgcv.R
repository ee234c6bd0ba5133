# The reference fits for test_mgcv.py. mgcv_cases.py writes the tables, and runs: Rscript mgcv.R FOLDER OUTPUT
# Each predictor is given with its standard error on a grid, without the year effects.
library(mgcv)
arguments <- commandArgs(trailingOnly = TRUE)
read <- function(name) {
  d <- read.csv(file.path(arguments[1], paste0(name, ".csv")), stringsAsFactors = TRUE)
  transform(d, year = factor(year))
}
numbers <- function(x) paste0("[", paste(signif(x, 6), collapse = ", "), "]")

reference <- function(name, d, formula, family, ..., adjust = identity) {
  fit <- adjust(gam(formula, family, d, method = "REML", ...))
  grid <- data.frame(x = quantile(d$x, seq(0.01, 0.99, length.out = 24), names = FALSE), year = d$year[1])
  grid$z <- rep(c(0.1, 0.35, 0.65, 0.9), 6)
  grid$site <- factor(rep(c("bog", "dry", "wet"), 8))
  labels <- sapply(fit$smooth, `[[`, "label")
  random <- grepl("year", labels)
  p <- predict(fit, grid, se.fit = TRUE, unconditional = TRUE, exclude = if (any(random)) labels[random])
  edf <- sapply(fit$smooth[!random], function(s) sum(fit$edf[s$first.para:s$last.para]))
  columns <- function(x) paste0("[", paste(apply(as.matrix(x), 2, numbers), collapse = ", "), "]")
  sprintf('"%s": {"n": %d, "aic": %.3f, "edf": %s,\n  "x": %s,\n  "link": %s,\n  "se": %s}',
          name, nrow(d), AIC(fit), numbers(edf), numbers(grid$x), columns(p$fit), columns(p$se.fit))
}

# Penalised least squares with a slope that is nowhere negative, at the smoothness of the free fit.
increasing <- function(fit) {
  x <- seq(min(fit$model$x), max(fit$model$x), length.out = 400)
  design <- function(x) predict(fit, data.frame(x = x), type = "lpmatrix")
  problem <- list(
    y = fit$y, w = rep(1, length(fit$y)), X = model.matrix(fit), C = matrix(0, 0, 0), S = fit$smooth[[1]]$S, off = 1,
    sp = fit$sp, p = qr.solve(design(x), x), Ain = diff(design(x)), bin = rep(0, 399)
  )
  fit$coefficients[] <- pcls(problem)
  fit
}

plain <- y ~ s(x, bs = "cr")
yearly <- y ~ s(x, bs = "cr") + s(year, bs = "re")
spread <- ~ s(x, bs = "cr")
field <- function(name, ...) reference(name, read(name), ...)
d <- read("simulated")
fits <- c(
  field("heliconia.survival", yearly, binomial),
  field("heliconia.growth", list(yearly, spread), gaulss(b = 0)),
  field("heliconia.flowers", plain, poisson),
  field("carlina.survival", yearly, binomial),
  field("carlina.growth", list(yearly, spread), gaulss(b = 0)),
  field("carlina.flowering", plain, binomial),
  field("cryptantha.survival", yearly, binomial),
  field("cryptantha.growth", list(plain, spread), gaulss(b = 0)),
  field("cryptantha.rosettes", plain, nb()),
  field("dracocephalum.survival", plain, binomial),
  field("dracocephalum.growth", list(plain, spread), gaulss(b = 0)),
  field("dracocephalum.seeds", plain, poisson),
  field("hypericum.survival", plain, binomial),
  field("hypericum.growth", list(plain, spread), gaulss(b = 0)),
  reference("survival", d, survived ~ s(x, bs = "cr") + s(year, bs = "re"), binomial),
  reference("cloglog", d, survived ~ s(x, bs = "cr", k = 6), binomial("cloglog")),
  reference("growth", d, grown ~ s(x, bs = "cr", k = 15), gaussian),
  reference("spread", d, list(grown ~ s(x, bs = "cr") + s(year, bs = "re"), ~ s(x, bs = "cr") + s(year, bs = "re")),
            gaulss(b = 0)),
  reference("counts", d, seeds ~ s(x, bs = "cr") + s(z, bs = "cr"), poisson),
  reference("clumped", d, clumped ~ s(x, bs = "cr"), nb()),
  reference("by_factor", d, by_site ~ site + s(x, bs = "cr", by = site), gaussian),
  reference("by_number", d, surface ~ s(x, bs = "cr") + s(x, bs = "cr", by = z), gaussian),
  reference("cyclic", d, seeds ~ s(x, bs = "cc"), poisson, knots = list(x = c(0, 6))),
  reference("surface", d, surface ~ te(x, z, k = c(6, 4)), gaussian),
  reference("monotone", d, stepped ~ s(x, bs = "cr"), gaussian, adjust = increasing),
  reference("thin_plate", d, grown ~ s(x, k = 5), gaussian),
  reference("thin_plate_skewed", d, survived ~ s(exp(x)), binomial),
  reference("thin_plate_surface", d, surface ~ te(x, z, bs = "tp", k = 4), gaussian),
  reference("unpenalised", d, seeds ~ s(x, k = 4, fx = TRUE), poisson),
  reference("unpenalised_cubic", d, grown ~ s(x, bs = "cr", k = 5, fx = TRUE), gaussian)
)
writeLines(c("{", paste(fits, collapse = ",\n"), "}"), arguments[2])
