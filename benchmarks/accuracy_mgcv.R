# Fit mgcv's scaled-t model to simulated samples. Run by accuracy_mgcv.py.
# Arguments: a CSV file of samples, one of their grids, and the file to write the curves and
# their standard errors to.
suppressMessages(library(mgcv))
files <- commandArgs(trailingOnly = TRUE)
samples <- read.csv(files[1])
grids <- read.csv(files[2])

curves <- function(rows, u) {
  # About as many coefficients to a curve as cqrkit has.
  k <- if (nrow(rows) < 1000) 20 else 30
  fit <- gam(
    y ~ s(u, k = k) + s(u, by = x1, k = k) + s(u, by = x2, k = k) + z1 + z2,
    family = scat(), data = rows, method = "REML"
  )
  at <- function(x) data.frame(u = u, x1 = x, x2 = x, z1 = 0, z2 = 0)
  baseline <- predict(fit, at(0), se.fit = TRUE)
  terms <- predict(fit, at(1), type = "terms", se.fit = TRUE)
  slopes <- c("s(u):x1", "s(u):x2")
  cbind(baseline$fit, terms$fit[, slopes], baseline$se.fit, terms$se.fit[, slopes])
}

# A fit that fails, or runs for 20 seconds, gives missing values.
limited <- function(rows, u) {
  setTimeLimit(cpu = 20)
  on.exit(setTimeLimit())
  start <- proc.time()[["user.self"]]
  out <- tryCatch(curves(rows, u), error = function(e) matrix(NA, length(u), 6))
  colnames(out) <- c("baseline", "x1", "x2", "baseline_se", "x1_se", "x2_se")
  data.frame(out, seconds = proc.time()[["user.self"]] - start)
}

fits <- Map(limited, split(samples, samples$sample), split(grids$u, grids$sample))
write.csv(do.call(rbind, fits), files[3], row.names = FALSE)
