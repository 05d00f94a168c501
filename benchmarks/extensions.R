# gqr.qq's steps in quantreg. Arguments: a CSV (g, math, ses, meanses), and the second step's solver.
# Prints the CPU seconds, and then the estimates.
suppressMessages(library(quantreg))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
taus <- c(0.25, 0.5, 0.75)
group <- as.integer(factor(data$g))
x <- cbind(1, data$ses, data$meanses)
set.seed(0)

second_step <- function(fitted, weights) {
  one_cell <- function(tau, u) rq.fit(x * weights, fitted[, u] * weights, tau, method = arguments[2])$coefficients
  sapply(seq_along(taus), function(u) sapply(taus, one_cell, u))
}
seconds <- system.time(suppressWarnings({
  fitted <- matrix(0, nrow(data), length(taus))
  for (rows in split(seq_along(group), group)) {
    fitted[rows, ] <- x[rows, 1:2] %*% sapply(taus, function(u) rq.fit(x[rows, 1:2], data$math[rows], u)$coefficients)
  }
  fitted <- t(apply(fitted, 1, sort))
  estimates <- second_step(fitted, 1)
  errors <- apply(replicate(200, c(second_step(fitted, rexp(max(group))[group]))), 1, sd)
}))
cat(format(c(seconds[["user.self"]] + seconds[["sys.self"]], estimates), digits = 15), "\n")
