# Writes tests/data/r_absorbed_slopes.json: a simulated panel and fixest's fits of it, for test_absorbed_slopes.py.
# Run it from the project's root with `Rscript tests/stage2/absorbed_slopes.R`.

library(fixest)
set.seed(1)
panel <- expand.grid(year = 2001:2010, state = 1:24)
panel <- panel[runif(nrow(panel)) > 0.15, ]
panel <- rbind(panel, data.frame(year = c(2004, 2003, 2008), state = c(25, 26, 26))) # seen once, and twice
n <- nrow(panel)
panel$square <- (panel$year - 2005)^2
panel$region <- (panel$state + 1) %/% 2
panel$wave <- sample(20, n, replace = TRUE)
panel$w <- round(runif(n, 0.5, 3), 2)
panel$z <- round(rnorm(n), 2)
panel$d <- round(panel$z + rnorm(n), 2)
panel$y <- round(0.5 * panel$d + sin(panel$state) * (panel$year - 2000) + rnorm(n), 2)

cases <- expand.grid(
  effects = c("state[year]", "state[year] + year", "state[year, square] + year", "region[year] + state"),
  cluster = c("state", "region", "wave", "year"), weighted = c(FALSE, TRUE), stringsAsFactors = FALSE
)
fit_case <- function(effects, cluster, weighted) {
  # If a cluster is one of the effects by name, fixest does not look whether the others are nested in it too.
  panel$copy <- panel[[cluster]]
  fit <- feols(
    as.formula(paste("y ~ d |", effects)), panel, cluster = "copy", weights = if (weighted) panel$w else rep(1, n),
    fixef.rm = "none", fixef.tol = 1e-11, fixef.iter = 1e6
  )
  sprintf(
    '{"effects": "%s", "cluster": "%s", "weighted": %s, "estimate": %.12g, "error": %.12g, "p": %.12g, "df": %d}',
    effects, cluster, tolower(weighted), coef(fit), se(fit), pvalue(fit), degrees_freedom(fit, "t")
  )
}
fits <- do.call(mapply, c(list(fit_case), cases))
columns <- sprintf('"%s": [%s]', names(panel), sapply(panel, paste, collapse = ","))
writeLines(
  c(
    sprintf('{"fixest": "%s", "panel": {', packageVersion("fixest")), paste(columns, collapse = ",\n"),
    '}, "fits": [', paste(fits, collapse = ",\n"), "]}"
  ),
  "tests/data/r_absorbed_slopes.json"
)
