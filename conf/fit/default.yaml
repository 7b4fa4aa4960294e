method: auto        # auto, em, lbfgs; mcem with a family
likelihood: diffuse # or marginal
start: null         # start values by name, as in {R.diag:0.1}
restarts: 0         # random starts besides the default one
seed: 0
max_iter: null
tol: null
draws: null         # with a family, importance draws; 0 is the Laplace approximation
holdout: 0          # last steps to leave out of the fit, and to score forecasts on
forecast: 0         # steps to forecast
bootstrap: 0        # replicates of the parametric bootstrap
treatment:          # with a start, the run estimates a counterfactual
  start: null       # the first treated time
  end: null         # the last; null is the end of the data
  series: null      # the treated series; null is all
  kind: filtered    # smoothed also uses the data after the end
figures: true
pooled: false       # with many series, true shares one set of parameters
chunk_size: null    # with many series, series per task
