# Time mgcv's scaled-t fit, and qgam's nine deciles. Run by accuracy_times.py.
# Each line of the input names a method and a CSV file. Each line of the output is a CPU time.
suppressMessages(library(qgam))
scaled_t <- y ~ s(u, k = 20) + s(u, by = x1, k = 20) + s(u, by = x2, k = 20) + z1 + z2
# qgam gets mgcv's default of 10 coefficients to a curve, and no model of the spread.
centre <- y ~ s(u) + s(u, by = x1) + s(u, by = x2) + z1 + z2
methods <- list(
  scat = function(rows) gam(scaled_t, family = scat(), data = rows, method = "REML"),
  qgam = function(rows) {
    capture.output(fit <- suppressMessages(mqgam(centre, rows, 1:9 / 10)))
    sapply(1:9 / 10, function(tau) qdo(fit, tau, predict, newdata = rows))
  }
)
input <- file("stdin", "r")
while (length(words <- scan(input, "", nlines = 1, sep = "\t", quiet = TRUE))) {
  rows <- read.csv(words[2])
  cat(system.time(suppressWarnings(methods[[words[1]]](rows)))[["user.self"]], "\n")
  flush(stdout())
}
