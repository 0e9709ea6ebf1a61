# The stages of cqrkit's profile fit, as a loop over windows with quantreg.
# Arguments: data file, output file, bandwidth, levels, windows to solve (0 for all), repeats.
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
frame <- read.csv(arguments[1])
h <- as.numeric(arguments[3]); q <- as.integer(arguments[4])
sampled <- as.integer(arguments[5]); repeats <- as.integer(arguments[6])
taus <- (1:q) / (q + 1)
u <- frame$u; y <- frame$y; n <- length(y)  # sorted by u
X <- cbind(1, frame$x1, frame$x2); Z <- cbind(frame$z1, frame$z2, frame$z3)
low <- findInterval(u - h, u) + 1; high <- findInterval(u + h, u, left.open = TRUE)

composite <- function(A, response) {
  if (q == 1) return(suppressWarnings(rq.fit.br(A, response, taus))$coefficients)
  rhs <- colSums(A * rep(1 - taus, each = nrow(A) / q))
  rq.fit.fnb(A, response, rhs = rhs)$coefficients
}

# Gives the fit at row i for each level; with the linear columns, also their projection.
window <- function(i, response, linear) {
  rows <- low[i]:high[i]; t <- (u[rows] - u[i]) / h; w <- 1 - t^2
  curves <- cbind(X[rows, ], t * X[rows, ])
  A <- w * if (linear) cbind(curves, Z[rows, ]) else curves
  if (q > 1) A <- cbind(diag(q) %x% w, A[rep(seq_along(w), q), -1])
  theta <- composite(A, rep(w * response[rows], q))
  fit <- theta[1:q] + sum(theta[q + 1:2] * X[i, -1])
  if (!linear) return(fit)
  projected <- X[i, ] %*% .lm.fit(sqrt(w) * curves, sqrt(w) * Z[rows, ])$coefficients[1:3, ]
  c(fit + sum(projected * tail(theta, 3)), projected)
}

job <- function(rows) {
  pilot <- t(vapply(rows, window, numeric(q + 3), y, TRUE))
  linear <- frame$linear  # cqrkit's z'beta, since a sample of windows allows no refit
  if (sampled == 0) {
    D <- Z - pilot[, q + 1:3]
    linear <- drop(Z %*% composite(D[rep(1:n, q), ], as.vector(y - pilot[, 1:q])))
  }
  colMeans(matrix(vapply(rows, window, numeric(q), y - linear, FALSE), q)) + linear[rows]
}

rows <- if (sampled == 0) 1:n else round((1:sampled - 0.5) * n / sampled)
for (i in 1:3) window(i, y, TRUE)
seconds <- Inf
for (i in 1:repeats) seconds <- min(seconds, system.time(fit <- job(rows))[["elapsed"]])
write.csv(data.frame(row = rows - 1, fit, seconds = seconds * n / length(rows)), arguments[2])
