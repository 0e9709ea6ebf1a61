# quantreg's intervals with se = "nid", for each sample. Arguments: data file, output file, level.
suppressMessages(library(quantreg))
arguments <- commandArgs(TRUE)
frame <- read.csv(arguments[1])

limits <- function(sample) {
  fit <- suppressWarnings(rq(y ~ z1 + z2 + g, tau = as.numeric(arguments[3]), data = sample))
  found <- suppressWarnings(summary(fit, se = "nid"))
  half <- qt(0.975, found$rdf) * found$coefficients[-1, 2]
  data.frame(lower = coef(fit)[-1] - half, upper = coef(fit)[-1] + half)
}
write.csv(do.call(rbind, lapply(split(frame, frame$sample), limits)), arguments[2])
