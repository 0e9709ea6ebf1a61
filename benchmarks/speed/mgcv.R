# Time mgcv's robust fit on each sample. Arguments: data file, output file, formula.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
frame <- read.csv(arguments[1], stringsAsFactors = TRUE)
fit <- function(rows) gam(as.formula(arguments[3]), family = scat(), data = rows, method = "REML")
time <- function(rows) min(replicate(3, system.time(fit(rows))[["elapsed"]]))
write.csv(data.frame(seconds = sapply(split(frame, frame$sample), time)), arguments[2])
