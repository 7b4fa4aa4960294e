# y = level + seasonals + cycle + autoregression + regression + irregular
kind: structural
level: stochastic   # stochastic, fixed or none
slope: none         # stochastic, fixed or none
seasonal: null      # a period, {period:12,form:trigonometric,stochastic:false}, or a list of these
cycle: null         # true, or {damped:true,period:10}
autoregressive: 0
irregular: null   # by default only without a family; with one, true adds white noise to the signal
regressors: []      # covariate columns
varying: []         # regressors whose coefficients follow a random walk
correlated: true    # whether the disturbances of several series are correlated
family: null        # as in poisson; null is Gaussian
