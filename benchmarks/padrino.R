# Lambda of each PADRINO model from a dense kernel, with R itself evaluating the database's expressions.
# Run: Rscript benchmarks/padrino.R FOLDER [ID ...]. It prints CSV. It runs the folder's text as code, so trust the folder.
# Each environmental variable is at the middle of its distribution. Ages and density dependence are not covered.
arguments <- commandArgs(TRUE)
read <- function(name) read.delim(file.path(arguments[1], paste0(name, ".txt")), quote = "\"")
tables <- sapply(c("Metadata", "StateVariables", "ContinuousDomains", "StateVectors", "IpmKernels", "VitalRateExpr",
                   "ParameterValues", "EnvironmentalVariables", "ParSetIndices"), read, simplify = FALSE)
laws <- c(Norm = "norm", Lognorm = "lnorm", Expo = "exp", Gamma = "gamma", Beta = "beta", Weib = "weibull")
right <- function(text) str2lang(sub("^[^=]*=", "", text))

at_level <- function(text, level) {
  for (index in names(level)) text <- gsub(sprintf("(?<![[:alnum:].])%s(?![[:alnum:].])", index), level[[index]], text, perl = TRUE)
  text
}

growth_rate <- function(m, level) {
  state <- m$ContinuousDomains$state_variable
  lower <- m$ContinuousDomains$lower
  upper <- m$ContinuousDomains$upper
  n <- m$StateVectors$n_bins[m$StateVectors$expression == paste0("n_", state)]
  h <- (upper - lower) / n
  z <- lower + h * (seq_len(n) - 0.5)
  stages <- setdiff(c(m$IpmKernels$domain_start, m$IpmKernels$domain_end), state)
  cells <- function(stage) if (stage == state) seq_len(n) else n + match(stage, stages)
  simple <- nrow(m$StateVariables) == 1
  eviction <- if (m$Metadata$eviction_used) m$Metadata$evict_type else "none"
  given <- list2env(as.list(setNames(m$ParameterValues$parameter_value, m$ParameterValues$parameter_name)))
  drivers <- m$EnvironmentalVariables
  middle <- list2env(list(Norm = function(mean, sd) mean, Unif = function(a, b) (a + b) / 2, sample = mean))
  for (i in order(drivers$model_type != "Parameter")) {
    text <- if (drivers$model_type[i] == "Parameter") drivers$env_range[i] else drivers$env_function[i]
    given[[drivers$vr_expr_name[i]]] <- middle[[drivers$vr_expr_name[i]]] <- eval(str2lang(text), middle)
  }
  given$ifelse <- function(test, yes, no) if (length(test) == 1) (if (test) yes else no) else base::ifelse(test, yes, no)
  K <- matrix(0, n + length(stages), n + length(stages))
  for (k in seq_len(nrow(m$IpmKernels))) {
    kernel <- m$IpmKernels[k, ]
    from <- cells(kernel$domain_start)
    to <- cells(kernel$domain_end)
    scope <- new.env(parent = given)
    scope[[paste0(state, "_1")]] <- rep(z, each = length(to))
    scope[[paste0(state, "_2")]] <- arriving <- rep(z, length(from))
    scope[[paste0("d_", state)]] <- if (simple) 1 else h
    scope$sum <- function(x) base::sum(x) / length(to)
    for (law in names(laws)) scope[[law]] <- local({
      d <- get(paste0("d", laws[[law]]))
      p <- get(paste0("p", laws[[law]]))
      function(..., first_arg = FALSE) {
        if (first_arg) return(d(...))
        f <- d(arriving, ...)
        if (eviction == "truncated_distributions") f <- f / (p(upper, ...) - p(lower, ...))
        if (eviction == "discrete_extrema") {
          f <- f + ((arriving == z[1]) * p(lower, ...) + (arriving == z[n]) * (1 - p(upper, ...))) / h
          f <- f / rep(pmax(colSums(matrix(f, n)) * h, 1e-300), each = n)
        }
        f
      }
    })
    for (i in seq_len(nrow(m$VitalRateExpr))) {
      if (!kernel$kernel_id %in% trimws(strsplit(m$VitalRateExpr$kernel_id[i], ";")[[1]])) next
      text <- at_level(m$VitalRateExpr$formula[i], level)
      do.call(delayedAssign, list(trimws(sub("=.*", "", text)), right(text), scope, scope))
    }
    value <- eval(right(at_level(kernel$formula, level)), scope)
    K[to, from] <- K[to, from] + matrix(value, length(to), length(from)) * if (simple) h else 1
  }
  w <- rep(1, nrow(K))
  for (step in 1:300) {
    image <- drop(K %*% w)
    lambda <- sum(image)
    if (sum(abs(image / lambda - w)) < 1e-10) return(lambda)
    w <- image / lambda
  }
  max(Mod(eigen(K, only.values = TRUE)$values))
}

cat("ipm_id,level,dense\n")
for (id in if (length(arguments) > 1) arguments[-1] else tables$Metadata$ipm_id) {
  m <- lapply(tables, function(table) table[table$ipm_id == id, ])
  ranges <- lapply(setNames(m$ParSetIndices$range, m$ParSetIndices$vr_expr_name), function(x) eval(str2lang(x)))
  levels <- expand.grid(ranges, stringsAsFactors = FALSE)
  for (row in seq_len(max(nrow(levels), 1))) {
    level <- as.list(levels[row, , drop = FALSE])
    label <- paste(level, collapse = "_")
    if (label %in% m$ParSetIndices$drop_levels) next
    cat(sprintf("%s,%s,%.10g\n", id, label, tryCatch(growth_rate(m, level), error = function(e) NA_real_)))
  }
}
