# Seasonal ARIMA with regressors.
kind: arima
order: [1, 0, 0]              # p, d, q
seasonal_order: [0, 0, 0, 0]  # P, D, Q, period
mean: null   # by default unless the model is differenced
regressors: []                # covariate columns
measurement_noise: false
