# Mean squared error of mgcv's curves under three settings, for the samples in a CSV file.
suppressMessages(library(mgcv))
samples <- read.csv(commandArgs(TRUE)[1])
curves <- seq_len(sum(grepl("^b[0-9]", names(samples))))
settings <- list(
  default = c("", "GCV.Cp"),
  reml = c(", k=20", "REML"),
  adaptive = c(", bs='ad', k=25, m=3", "REML")
)
for (name in names(settings)) {
  smooths <- sprintf("s(z, by=x%d%s)", curves, settings[[name]][1])
  errors <- sapply(split(samples, samples$seed), function(d) {
    fit <- gam(reformulate(c("w", smooths), "y"), data = d, method = settings[[name]][2])
    terms <- predict(fit, transform(d, x1 = 1, x2 = 1), type = "terms")
    sapply(curves, function(j) mean((terms[, j + 1] - d[[paste0("b", j)]])^2))
  })
  cat(name, rowMeans(matrix(errors, nrow = length(curves))), "\n")
}
