# @package _global_
# How many common trends, and what observation noise? Add data.path=FILE.
defaults:
  - override /data: us_macro
  - override /model: dfa

fit:
  restarts: 8

hydra:
  sweeper:
    params:
      ++model.trends: 1,2,3
      ++model.R: diagonal and equal,diagonal and unequal,equalvarcov
