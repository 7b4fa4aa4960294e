# @package _global_
# Do the series share a drift, and how are their disturbances related? Add data.path=FILE.
defaults:
  - override /data: us_macro
  - override /model: marss

fit:
  restarts: 20

hydra:
  sweeper:
    params:
      ++model.U: equal,unequal
      ++model.Q: diagonal and equal,diagonal and unequal,equalvarcov,unconstrained
