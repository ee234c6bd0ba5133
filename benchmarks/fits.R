# Times one Heliconia fit by R's packages, and prints one line of JSON.
# Usage: Rscript fits.R REFERENCE_FOLDER FIT
arguments <- commandArgs(trailingOnly = TRUE)
source(file.path(arguments[1], "heliconia.R"))
d <- read_heliconia(file.path(arguments[1], "..", "data"))

fits <- alist(
  survival = glmer(survived ~ size + (1 | year), d, binomial),
  growth = glmmTMB(size_next ~ size + (1 | year), d, dispformula = ~size),
  flowering = glmer(I(flowers > 0) ~ size + (1 | year), d, binomial),
  extra_flowers = glm(I(flowers - 1) ~ size, poisson, d[d$flowers > 0, ]),
  recruit_size = lm(size ~ 1, d[d$recorded_sdlg, ]),
  survival_crossed = glmer(survived ~ size + (1 | year) + (1 | plot_id), d, binomial),
  flowering_individual_quadrature = glmer(I(flowers > 0) ~ size + (1 | plant_id), d, binomial, nAGQ = 25)
)

invisible(gc())
start <- proc.time()
fit <- eval(fits[[arguments[2]]])
invisible(vcov(fit))
used <- proc.time() - start
cat(sprintf('{"seconds": %f, "loglik": %f}\n', used[["user.self"]] + used[["sys.self"]], logLik(fit)))
