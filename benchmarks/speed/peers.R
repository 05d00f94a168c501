# Microseconds a fit for R's solvers. Arguments: a CSV of groups (g, y, x...), then the methods.
suppressMessages({library(quantreg); library(conquer)})
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
taus <- seq(0.05, 0.95, by = 0.05)
groups <- lapply(split(data, data$g), function(rows) list(y = rows$y, x = cbind(1, as.matrix(rows[, -(1:2), drop = FALSE]))))
each <- function(solver) function(x, y) for (tau in taus) solver(x, y, tau)
solvers <- list(
  br = each(rq.fit.br),
  fnb = each(rq.fit.fnb),
  qfnb = function(x, y) rq.fit.qfnb(x, y, taus),
  ppro = function(x, y) rq.fit.ppro(x, y, taus),
  pfnb = function(x, y) quantreg:::rq.fit.pfnb(x, y, taus),
  conquer = each(function(x, y, tau) conquer(x[, -1, drop = FALSE], y, tau))
)
for (name in arguments[-1]) {
  once <- function() sum(system.time(for (group in groups) suppressWarnings(solvers[[name]](group$x, group$y)))[1:2])  # user and system
  seconds <- tryCatch({setTimeLimit(elapsed = 30, transient = TRUE); min(replicate(3, once()))}, error = function(e) NaN)
  cat(name, 1e6 * seconds / length(groups) / length(taus), "\n")
}
