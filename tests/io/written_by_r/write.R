# Writes the other files in this folder, which hold made-up values. Run it here, in a UTF-8 locale: Rscript write.R
library(haven)

plain <- data.frame(
  id = 1:4,
  wage = c(1.5, NA, 1234.125, -0.25),
  town = c("Zürich", "a \"new\" town", "New York, NY", "Zürich"),
  day = as.Date(c("2020-02-29", NA, "1959-12-31", "2001-01-01"))
)
attr(plain$wage, "label") <- "Hourly wage"

survey <- plain
survey$health <- labelled(c(5, 1, NA, 2), c(Poor = 1, Fair = 2, "Très bon" = 5))
survey$age <- labelled(c(30, 90, 41, 52), c("90 or more" = 90))
write_dta(survey, "survey.dta")
tagged <- data.frame(health = labelled(c(1, tagged_na("a"), 2), c(Poor = 1, Fair = 2, Refused = tagged_na("a"))))
write_dta(tagged, "tagged.dta", version = 12)

survey$income <- labelled_spss(c(10, -9, 30, 999), c(Refused = -9), na_values = -9, na_range = c(990, 999))
write_sav(survey, "survey.sav")
write_sav(survey, "survey.zsav", compress = "zsav")
write_xpt(plain, "plain.xpt")
suppressWarnings(write_sas(plain, "plain.sas7bdat"))

survey$region <- factor(c("West", "East", NA, "West"), levels = c("West", "North", "East"))
survey$school <- ordered(c("high", "low", "low", "high"), levels = c("low", "high"))
survey$moment <- as.POSIXct("2020-06-01 12:30:00", tz = "Europe/Zurich") + c(0, 60, NA, 3600)
survey$works <- c(TRUE, FALSE, NA, TRUE)
survey$children <- c(0L, NA, 2L, 1L)
survey$iso <- c("NA", NA, "DE", "FR")
survey$scaled <- scale(c(1, 2, 3, 4), scale = FALSE)
survey$digits <- as.character(sort(c(4L, 3L, 2L, 1L)))
saveRDS(tibble::as_tibble(survey), "survey.rds")
model <- function(x) x + 1
save(survey, model, file = "one.RData", compress = "xz")
save(survey, plain, file = "two.RData", version = 2)
saveRDS(data.frame(a = 1:2, b = I(list(1, 1:2))), "nested.rds", compress = FALSE)
saveRDS(matrix(1:4, 2), "matrix.rds")

text <- cbind(plain[1:3], iso = survey$iso, code = c("1.1", "1.10", "1.2", "1.1"), zip = c("01234", "99999", NA, "00001"))
write.csv(text, "write.csv")
write.csv2(text, "write_csv2.csv", row.names = FALSE)
write.table(text, "write_table.txt")
