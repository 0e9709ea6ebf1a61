# Time mgcv's robust fit, with its default bases. Arguments: data file, output file, formula, repeats.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
frame <- read.csv(arguments[1], stringsAsFactors = TRUE)
fit <- function() gam(as.formula(arguments[3]), family = scat(), data = frame, method = "REML")
seconds <- min(replicate(as.integer(arguments[4]), system.time(fit())[["elapsed"]]))
write.csv(data.frame(seconds), arguments[2])
