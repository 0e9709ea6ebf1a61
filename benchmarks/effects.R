# Fit a formula with mgcv's robust family or with nlme, and time it. Run by effects.py.
# Arguments: the method, a CSV file of rows, the file to write to, and the formula.
arguments <- commandArgs(TRUE)
cpu_seconds <- function(code) sum(system.time(code)[c("user.self", "sys.self")])

if (arguments[1] != "mgcv") {
  suppressMessages(library(nlme))
  rows <- if (arguments[1] == "Sitka") MASS::Sitka else as.data.frame(Orthodont)
  rows <- setNames(rows[1:3], c("y", "t", "g"))
  write.csv(rows, arguments[2], row.names = FALSE)
  fit <- lme(y ~ t, transform(rows, t = t - mean(t)), ~ t | g, control = lmeControl(opt = "optim"))
  law <- VarCorr(fit)
  found <- data.frame(values = as.numeric(c(summary(fit)$tTable["t", 1:2], law[, 2], law[2, 3])))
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
