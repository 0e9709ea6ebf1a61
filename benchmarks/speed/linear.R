# Time quantreg's methods on a linear model. Arguments: data file, output file, levels.
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
frame <- read.csv(arguments[1])
q <- as.integer(arguments[3]); taus <- (1:q) / (q + 1)
y <- frame$y; Z <- as.matrix(frame[names(frame) != "y"]); n <- length(y); X <- cbind(1, Z)

methods <- if (q == 1) list(
  br = function() rq.fit.br(X, y),
  fnb = function() rq.fit.fnb(X, y),
  pfn = function() rq.fit.pfn(X, y),
  pfnb = function() rq.fit.pfnb(X, y, 0.5)
) else list(fnb = function() {
  A <- cbind(diag(q) %x% rep(1, n), Z[rep(1:n, q), ])
  rq.fit.fnb(A, rep(y, q), rhs = colSums(A * rep(1 - taus, each = n)))
})
if (n > 20000) methods$br <- NULL  # minutes
if (n < 1000) methods[c("pfn", "pfnb")] <- NULL  # their subsample would exceed the data

time <- function(method) {
  calls <- ceiling(20000 / (n * q))  # R's clock counts milliseconds
  run <- function() system.time(for (i in 1:calls) fit <<- suppressWarnings(method()))[["elapsed"]]
  c(seconds = min(replicate(if (n * q > 5e5) 2 else 5, run())) / calls, last = tail(c(fit$coefficients), 1)[[1]])
}
set.seed(1)
write.csv(data.frame(method = names(methods), t(sapply(methods, time))), arguments[2])
