# Times one Heliconia smooth by mgcv, and prints the CPU seconds.
# Usage: Rscript smooths.R TABLE FIT
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
d <- transform(read.csv(arguments[1]), year = factor(year))
mean <- y ~ s(x, bs = "cr") + s(year, bs = "re")
fits <- alist(
  survival.gam = gam(mean, binomial, d, method = "REML"),
  survival.bam = bam(mean, binomial, d, discrete = TRUE),
  growth.gam = gam(list(mean, ~ s(x, bs = "cr")), gaulss(), d, method = "REML")
)
used <- system.time(eval(fits[[arguments[2]]]))
cat(used[["user.self"]] + used[["sys.self"]], "\n")
