# Predict the nine deciles with qgam, mgcv's gaulss and quantreg. Run by accuracy_real.py.
# Arguments: a CSV file whose column `train` marks the training rows, and the file to write to.
suppressMessages({
  library(qgam)
  library(quantreg)
  library(splines)
})
files <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(files[1])
kept <- rows$train == 1
# qgam converges far better on standardised columns, and gaulss assumes them.
middle <- mean(rows$y[kept])
unit <- sd(rows$y[kept])
rows <- as.data.frame(scale(rows, colMeans(rows[kept, ]), sapply(rows[kept, ], sd)))
train <- rows[kept, ]
test <- rows[!kept, ]
taus <- 1:9 / 10
x <- grep("^x", names(rows), value = TRUE)
z <- grep("^z", names(rows), value = TRUE)
k <- min(10, length(unique(train$u)))
smooth <- sprintf("s(u, k = %d)", k)
centre <- reformulate(c(smooth, sprintf("s(u, by = %s, k = %d)", x, k), z), "y")
# qgam and gaulss both get a model of the spread.
spread <- reformulate(c(smooth, x, z))

# qgam's search sometimes runs for many minutes. It is stopped after 40 seconds of CPU time.
limited_qgam <- function(formula) {
  job <- parallel::mcparallel({
    system(sprintf("prlimit --pid %d --cpu=40 --core=0", Sys.getpid()))
    capture.output(fit <- suppressMessages(mqgam(formula, train, taus)))
    sapply(taus, function(tau) qdo(fit, tau, predict, newdata = test))
  })
  parallel::mccollect(job)[[1]]
}

methods <- list(
  qgam = function() {
    deciles <- limited_qgam(list(centre, spread))
    if (is.matrix(deciles)) deciles else {
      message("qgam did not finish with a model of the spread, so it is fitted without one.")
      limited_qgam(centre)
    }
  },
  gaulss = function() {
    fit <- gam(list(centre, spread), family = gaulss(), data = train)
    both <- predict(fit, test, type = "response")
    both[, 1] + outer(1 / both[, 2], qnorm(taus))
  },
  quantreg = function() {
    basis <- sprintf("ns(u, df = %d)", min(4, k - 2))
    fit <- rq(reformulate(c(basis, sprintf("%s * %s", x, basis), z), "y"), taus, train)
    predict(fit, test)
  }
)

# A method that fails gives missing values. Crossed quantiles are sorted, which can only help.
run <- function(name) {
  deciles <- tryCatch(
    middle + unit * t(apply(suppressWarnings(methods[[name]]()), 1, sort)),
    error = function(e) matrix(NA, nrow(test), 9)
  )
  data.frame(method = name, unname(deciles))
}
write.csv(do.call(rbind, lapply(names(methods), run)), files[2], row.names = FALSE)
