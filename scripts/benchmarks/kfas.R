# Time KFAS's mode and sampled likelihood of a Poisson model. Usage: Rscript kfas.R model.json times.json
suppressPackageStartupMessages(library(KFAS))
files <- commandArgs(trailingOnly = TRUE)
given <- jsonlite::fromJSON(files[1])
y <- given$y * 1
model <- SSModel(
  y ~ -1 + SSMcustom(
    Z = given$design, T = given$transition, R = diag(ncol(y)), Q = given$state_cov,
    a1 = given$initial_mean, P1 = given$initial_cov
  ),
  distribution = "poisson"
)
best <- function(job, repeats) min(replicate(5, system.time(for (i in seq_len(repeats)) job())[["elapsed"]])) / repeats
mode <- function() approxSSM(model)$thetahat
loglik <- function() logLik(model, nsim = 1000, antithetics = FALSE)
answer <- list(
  mode = unclass(mode())[, ], loglik = as.numeric(loglik()),
  mode_seconds = best(mode, 20), loglik_seconds = best(loglik, 1)
)
jsonlite::write_json(answer, files[2], auto_unbox = TRUE, digits = NA)
