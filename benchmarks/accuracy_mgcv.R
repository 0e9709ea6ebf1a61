# Fit mgcv's scaled-t model to samples of Example 1. Run by accuracy_mgcv.py.
# Arguments: a CSV file of samples, and a CSV file to write the curves to, 200 rows a sample.
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
samples <- read.csv(files[1])
grid <- data.frame(u = seq(0, 1, length.out = 200), x1 = 1, x2 = 1, z1 = 0, z2 = 0, z3 = 0)

curves <- function(rows) {
  fit <- gam(
    y ~ s(u, k = 20) + s(u, by = x1, k = 20) + s(u, by = x2, k = 20) + z1 + z2 + z3,
    family = scat(), data = rows, method = "REML"
  )
  terms <- predict(fit, grid, type = "terms")
  data.frame(baseline = terms[, "s(u)"], x1 = terms[, "s(u):x1"], x2 = terms[, "s(u):x2"])
}

# A fit that fails, or runs for 10 seconds, gives missing values.
limited <- function(rows) {
  setTimeLimit(cpu = 10)
  on.exit(setTimeLimit())
  tryCatch(curves(rows), error = function(e) data.frame(baseline = grid$u * NA, x1 = NA, x2 = NA))
}

fits <- lapply(split(samples, samples$sample), limited)
write.csv(do.call(rbind, fits), files[2], row.names = FALSE)
