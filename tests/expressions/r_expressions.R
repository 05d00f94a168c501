# Writes tests/data/r_expressions.json: R's own values of some expressions, for test_against_r.py.
# Run it from the project's root with `Rscript tests/formula/r_expressions.R`.

data <- data.frame(
  a = c(-2.5, -1, 0, 0.15, 0.5, 1, 1.5, 2, 2.675, 3, 7, 12),
  b = c(3, 2, 1, -1, -2, 4, 0, 2, 5, 3, 1, -3),
  k = c(1, 2, 3, 4, 5, 6, 1, 2, 3, 4, 5, 6),
  m = c(NA, 1, 2, NA, 0, -1, 3, NA, 2, 1, 0, 4),
  never = c(1, Inf, 3, Inf, 2, 5, Inf, 1, 4, 2, Inf, 6),
  word = c("low", "mid", "high", "low", "mid", "high", "high", "mid", "low", "low", "mid", "high")
)
data$rank <- factor(data$word, c("low", "mid", "high"), ordered = TRUE)

numbers <- c(
  # Precedence
  "-a^2", "2^-b", "2^b^2", "-2^2 + a", "a^2 * -b", "2^-b * a", "a - b - k", "a / k / 2", "a - -b", "+a * -k",
  "a * k %% 4", "k %% 4 * a", "-k %% 4", "k^2 %% 5", "a + k %/% 2 * 3", "a / k %/% 1", "k %% 4 %/% 2", "a %% -2",
  "a * k %in% c(1, 2)", "a + k %in% c(1, 2)", "k %in% c(1, 2) * a", "-k %in% c(-1, -2)", "k^2 %in% c(4, 9)",
  "k %% 3 %in% c(0, 1)", "k %in% c(2, 3) %in% c(0)", "k %in% 2:4", "b %in% -1:2", "k %in% 2:3 + 1", "k %in% (1:3 * 2)",
  "k %in% 2^1:3", "k %in% c(1:2, 5)", "k %in% 5:3", "k %in% seq(1, 6, by = 2)", "k %in% seq(from = 6, to = 2, by = -2)",
  "k %in% seq(0, 6, length.out = 3)", "!k %in% c(1, 2)", "!a > 1", "!a > 1 & b > 1", "!(a > 1 & b > 1)", "!!a",
  "a * !b", "2 * !b + 1", "1 + !b - 1", "a == !b", "-!b", "a > 0 | b > 2 & k > 3", "a > 0 & b > 2 | k > 3",
  "a + 1 > b * 2", "(a > 0) + (b > 0)", "(a > 0) == (b > 0)", "a * TRUE + FALSE", "a * T + F", "a * 1e-2 + 2L + .5",
  # Functions
  "log(k)", "log(a)", "log(k, 10)", "log(k, base = 2)", "log(k, 3)", "log(base = 3, x = k)", "log(8, k + 1)",
  "log2(k) + log10(k) + log1p(k)", "exp(a) + expm1(b)", "sqrt(k)", "abs(a) * sign(b)", "floor(a)", "ceiling(a)",
  "trunc(a)", "round(a)", "round(a, 1)", "round(a, digits = 2)", "round(a * 10, -1)", "round(k / 8, 2)",
  "sin(pi * a) + cos(a) + tan(b)", "sinh(b) + cosh(b) + tanh(a) + asinh(a)", "pmax(a, b)", "pmax(a, b, k)",
  "pmin(a, b, k, 1)", "pmax(a)", "pmax(a, m)", "pmax(a, m, na.rm = TRUE)", "xor(a > 0, b > 0)",
  "ifelse(a > 0, b, k)", "ifelse(no = 1, yes = a, test = b > 0)", "ifelse(a > 0, ifelse(b > 0, 1, 2), 3)",
  "as.numeric(a > 0)", "as.integer(a)", "as.numeric(rank)", "scale(a)[, 1]", "scale(a, center = FALSE)[, 1]",
  "scale(a, scale = FALSE)[, 1]", "scale(a, 1, 2)[, 1]", "cut(a, c(-3, 0, 2, 7), labels = FALSE)",
  # Missing and infinite values
  "is.na(m)", "!is.na(m)", "m > 1", "ifelse(is.na(m), 0, m)", "ifelse(m > 1, 1, 0)", "ifelse(k > 3, m, -1)",
  "ifelse(a > 0, a, NA)", "!is.na(m) & m > 1", "is.na(m) | m > 1", "m %in% c(1, NA)", "k >= never", "1 / never",
  "is.finite(never)", "is.infinite(never)", "is.finite(m)", "never == Inf", "pmin(never, 4)", "k - never",
  "a > 0 & log(a) > 0", "ifelse(a > 0, log(a), 0)", "is.na(log(a))",
  # Text and ordered categories
  "word == 'low'", "word %in% c('low', 'mid')", "rank >= 'mid'", "'mid' > rank", "rank != 'mid'"
)
categories <- c(
  "cut(a, c(-3, 0, 2, 12))", "cut(a, c(0, 2, 7), include.lowest = TRUE)", "cut(a, c(0, 2, 7), right = FALSE)",
  "cut(a, c(7, 0, 2), right = FALSE, include.lowest = TRUE)", "cut(a, 3)", "cut(k, breaks = 0:3 * 2)",
  "cut(a, c(-Inf, 1, Inf))", "cut(a, c(-3, 1, 20), labels = c('few', 'many'))", "cut(a * 1000, c(-3000, 1234, 20000))",
  "cut(a * 1000, c(-3000, 1234, 20000), dig.lab = 5)", "cut(k + 2000, c(2000, 2002, 2006))", "cut(k, seq(0, 6, 1.5))",
  "cut(never, c(0, 3, Inf))", "factor(k, c(3, 1, 2, 4, 5, 6))", "factor(word, levels = c('mid', 'low', 'high'))",
  "factor(k %% 2, levels = c(1, 0), labels = c('odd', 'even'))", "as.factor(word)", "ifelse(a > 0, 'up', 'down')",
  "relevel(factor(word), ref = 'mid')", "relevel(factor(word), 2)", "relevel(factor(k), '4')"
)

quoted <- function(x) ifelse(is.na(x), "null", paste0('"', x, '"'))
digits <- function(x) ifelse(is.na(x), "null", sub("Inf", "Infinity", sprintf("%.17g", as.numeric(x))))
array <- function(x) paste0("[", paste(x, collapse = ", "), "]")
object <- function(keys, values) paste0("{\n", paste0("  ", quoted(keys), ": ", values, collapse = ",\n"), "\n}")
value <- function(text) suppressWarnings(eval(parse(text = text), data))
category <- function(text) {
  x <- as.factor(value(text))
  sprintf('{"first": %s, "values": %s}', quoted(levels(droplevels(x))[1]), array(quoted(as.character(x))))
}

columns <- sapply(data, function(x) array(if (is.numeric(x)) digits(x) else quoted(as.character(x))))
sections <- c(
  quoted(R.version.string),
  object(names(data), columns),
  object(sub("[, 1]", "", numbers, fixed = TRUE), sapply(numbers, function(text) array(digits(value(text))))),
  object(categories, sapply(categories, category))
)
writeLines(object(c("version", "data", "numbers", "categories"), sections), "tests/data/r_expressions.json")
