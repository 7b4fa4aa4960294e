method: auto        # auto, em, em_safe, lbfgs; mcem with a family
likelihood: diffuse # or marginal
start: null         # start values by name, as in {R.diag:0.1}
restarts: 0         # random starts besides the default one
seed: 0
max_iter: null
tol: null
draws: null         # with a family, importance draws; 0 is the Laplace approximation
holdout: 0          # steps up to the last value to leave out of the fit, and to score forecasts on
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
profile: false      # true adds profile-likelihood intervals
origins: 0          # cross-validate from so many rolling origins; a sweep then ranks by the CRPS, scaled for several series
horizon: 1          # steps to forecast from each origin
folds: 0            # or leave out so many random folds of the values
crossing:           # with fit.forecast, the chance of reaching a threshold by each step
  below: null
  above: null
  signal: false     # true judges the signal, and not its observations
posterior:          # with chains, the run samples the posterior of the parameters
  chains: 0
  draws: 1000
  warmup: 300
  target_accept: 0.85
  priors: null      # by parameter, as in {level_var:{kind:inverse_gamma,shape:2,scale:1000}}
