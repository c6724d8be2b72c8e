# Ruin with no horizon by actuar, for the model of benches/models/phase-type.toml. Prints the median seconds, and then
# the probability at each reserve.
suppressMessages(library(actuar))

reserves <- seq(0, 60, length.out = 1000)
claims <- list(prob = c(0.6, 0.3, 0.1), rates = matrix(c(-3, 2, 0, 0, -2, 1, 0, 0, -0.8), 3, byrow = TRUE))
solve_all <- function() {
  ruin(claims = "phase-type", par.claims = claims, wait = "exponential", par.wait = list(rate = 30),
       premium.rate = 48)(reserves)
}
seconds <- replicate(21, {
  started <- Sys.time()
  solve_all()
  as.numeric(Sys.time() - started, units = "secs")
})
cat(format(c(median(seconds), solve_all()), digits = 15), "\n")
