# Seconds that mgcv takes on the sample in a binary file of doubles: y, w, x1, x2, z.
suppressMessages(library(mgcv))
arguments <- commandArgs(TRUE)
values <- readBin(arguments[1], "double", file.size(arguments[1]) / 8)
d <- setNames(as.data.frame(matrix(values, ncol = 5)), c("y", "w", "x1", "x2", "z"))
model <- y ~ w + s(z, k = 20) + s(z, by = x1, k = 20) + s(z, by = x2, k = 20)
fit <- switch(arguments[2],
  gam = function() gam(model, data = d, method = "REML"),
  bam = function() bam(model, data = d, discrete = TRUE, nthreads = 2)
)
cat(min(replicate(3, system.time(vcov(fit()))[["elapsed"]])))
