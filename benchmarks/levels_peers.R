# Fit several levels with qgam or quantreg, and time it. Run by levels_peers.py.
# Arguments: the method, a CSV file of rows, the file to write to, and the number of levels.
arguments <- commandArgs(TRUE)
rows <- read.csv(arguments[2])
taus <- seq_len(as.integer(arguments[4])) / (as.integer(arguments[4]) + 1)
cpu_seconds <- function(code) sum(system.time(code)[c("user.self", "sys.self")])

if (arguments[1] == "qgam") {
  suppressMessages(library(qgam))
  centre <- y ~ z + s(u) + s(u, by = x)
  # It gets a model of the spread, unless its search then fails.
  fit_with <- function(formula) {
    seconds <- cpu_seconds(capture.output(fit <- suppressMessages(mqgam(formula, rows, taus))))
    list(seconds = seconds, values = sapply(taus, function(tau) qdo(fit, tau, fitted)))
  }
  found <- tryCatch(fit_with(list(centre, ~ s(u) + x + z)), error = function(e) fit_with(centre))
  found$values <- t(apply(found$values, 1, sort))
} else {
  suppressMessages(library(quantreg))
  X <- cbind(1, as.matrix(rows[names(rows) != "y"]))
  set.seed(1)
  seconds <- min(replicate(3, cpu_seconds(fit <<- rq.fit.pfnb(X, rows$y, taus))))
  found <- list(seconds = seconds, values = t(fit$coefficients)[, -1])
}
write.csv(cbind(seconds = found$seconds, found$values), arguments[3], row.names = FALSE)
