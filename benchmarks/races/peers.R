# Rscript peers.R CONTESTANT FILE: times an R peer on the series in FILE, and prints JSON.
args <- commandArgs(trailingOnly = TRUE)
y <- scan(args[2], quiet = TRUE)
package <- if (args[1] == "MCMCregressChange") "MCMCpack" else "strucchange"
if (!suppressMessages(require(package, character.only = TRUE))) quit(status = 3)

calls <- list(
  Fstats = function() {
    t <- seq_along(y)
    scan <- Fstats(y ~ t, from = 3, to = length(y) - 3)
    sprintf('"statistic": %.12g', max(scan$Fstats) / 2)
  },
  breakpoints = function() {
    found <- breakpoints(breakpoints(y ~ 1, h = 15, breaks = 3), breaks = 3)
    sprintf('"splits": [%s]', paste(found$breakpoints, collapse = ", "))
  },
  MCMCregressChange = function() {
    standard <- data.frame(z = as.numeric(scale(y)))
    capture.output(fit <- MCMCregressChange(
      z ~ 1, data = standard, m = 1, b0 = 0, B0 = 1, c0 = 2, d0 = 1, burnin = 1000, mcmc = 5000
    ))
    sprintf('"split": %d', which.max(diff(attr(fit, "prob.state")[, 2])))
  }
)
first <- system.time(answer <- calls[[args[1]]]())[["elapsed"]]
warm <- system.time(calls[[args[1]]]())[["elapsed"]]
cat(sprintf('{"first": %g, "warm": %g, "answer": {%s}}\n', first, warm, answer))
