# Writes tests/data/did_variants.json: R's did and didimputation on variants of a simulated roll-out.
# Run from the repository's root: Rscript tests/estimators/did_variants.R
suppressMessages(library(did))

people <- read.csv("tests/data/rollout_balanced.csv.xz")
people$adopted[is.na(people$adopted)] <- 0
groups <- aggregate(y ~ state + year + adopted + pop + region, people, quantile, probs = 0.25, type = 2)
groups$size <- as.vector(table(people$state, people$year)[cbind(as.character(groups$state), groups$year)])

# test_did_r_cases.py makes the same variants.
variants <- list(
  plain = groups,
  weights = groups,
  sizes = groups,
  clusters = groups,
  gaps = subset(groups, !year %in% c(2002, 2006)),
  adoption_in_a_gap = subset(groups, year != 2005),
  all_adopt = subset(groups, adopted > 0),
  late_adopters = subset(groups, year <= 2005),
  always_treated = subset(groups, year >= 2003)
)

weights_of <- function(name) switch(name, weights = "pop", sizes = "size")

callaway_santanna <- function(name, method) {
  cells <- att_gt("y", "year", "state", "adopted", data = variants[[name]], weightsname = weights_of(name),
                  fix_weights = "base_period", bstrap = FALSE, cband = FALSE,
                  base_period = "universal", est_method = "reg",
                  control_group = c(never = "nevertreated", not_yet = "notyettreated")[[method]])
  units <- cells$DIDparams$time_invariant_data
  cluster <- if (name == "clusters") groups$region[match(units$state, groups$state)] else units$state
  rows <- function(by, terms, estimates, influences) {
    errors <- sqrt(colSums(rowsum(as.matrix(influences), cluster)^2)) / length(cluster)
    found <- data.frame(variant = name, method, by, term = terms, estimate = estimates, std_error = errors)
    subset(found, !is.na(estimate) & std_error > 0)  # Leaves out the base period.
  }
  overall <- aggte(cells, "simple", na.rm = TRUE)
  event <- aggte(cells, "dynamic", na.rm = TRUE)
  cohort <- aggte(cells, "group", na.rm = TRUE)
  rbind(
    rows("overall", "ATT", overall$overall.att, overall$inf.function$simple.att),
    rows("event", paste0("event::", event$egt), event$att.egt, event$inf.function$dynamic.inf.func.e),
    rows("cohort", paste0("cohort::", cohort$egt), cohort$att.egt, cohort$inf.function$selective.inf.func.g),
    rows("cell", paste0("cell::", cells$group, ",", cells$t), cells$att, cells$inffunc)
  )
}

# Its errors are Borusyak, Jaravel and Spiess's, not Gardner's, so only the estimates are kept.
imputation <- function(name) {
  fit <- function(...) didimputation::did_imputation(variants[[name]], "y", "adopted", "year", "state",
                                                     wname = weights_of(name), ...)
  overall <- fit()
  event <- fit(horizon = TRUE)
  data.frame(variant = name, method = "imputation", by = c("overall", rep("event", nrow(event))),
             term = c("ATT", paste0("event::", event$term)), estimate = c(overall$estimate, event$estimate),
             std_error = NA)
}

found <- rbind(
  do.call(rbind, lapply(names(variants), callaway_santanna, "not_yet")),
  do.call(rbind, lapply(setdiff(names(variants), "all_adopt"), callaway_santanna, "never")),
  do.call(rbind, lapply(c("weights", "sizes", "gaps", "adoption_in_a_gap", "late_adopters"), imputation))
)
# Where weights change over time, did averages cohorts by those of the first period, and gqr by those of the base.
found <- subset(found, !(variant == "sizes" & method != "imputation" & by %in% c("overall", "event")))
jsonlite::write_json(found, "tests/data/did_variants.json", dataframe = "columns", digits = I(12), na = "null")
