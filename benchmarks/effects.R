# Fit a formula with mgcv's robust family or with nlme, and time it. Run by effects.py.
# Arguments: the method, a CSV file of rows, the file to write to, and the formula.
arguments <- commandArgs(TRUE)
cpu_seconds <- function(code) sum(system.time(code)[c("user.self", "sys.self")])

if (arguments[1] == "Orthodont") {
  suppressMessages(library(nlme))
  rows <- transform(as.data.frame(Orthodont), age = age - 11)
  write.csv(rows, arguments[2], row.names = FALSE)
  fit <- lme(distance ~ age + Sex, rows, list(Subject = pdDiag(~age)))
  table <- summary(fit)$tTable[c("age", "SexFemale"), 1:2]
  found <- data.frame(values = c(table, as.numeric(VarCorr(fit)[1:2, "StdDev"])))
} else {
  suppressMessages(library(mgcv))
  every <- read.csv(arguments[2], stringsAsFactors = TRUE)
  invisible(gam(y ~ 1, data = every[1:50, ], family = scat(), method = "REML"))  # loads its code
  found <- do.call(rbind, lapply(split(every, every$sample), function(rows) {
    formula <- as.formula(arguments[4])
    seconds <- cpu_seconds(fit <- gam(formula, data = rows, family = scat(), method = "REML"))
    data.frame(seconds = seconds, values = fitted(fit))
  }))
}
write.csv(found, arguments[3], row.names = FALSE)
