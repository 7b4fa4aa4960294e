"""The exact likelihood of a stationary ARMA process, in time proportional to its order and not to the square.

Its covariance matrix is Toeplitz, and Schur's algorithm factors that column by column. For an ARMA process each column
is a ratio g(z) / ar(z) of short polynomials, so only the numerator has to be carried. As in `across`, every number
here is that of `SERIES` series at once.
"""
