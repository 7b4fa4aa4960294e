# @package _global_
# What `kalmanac run` does with no arguments: two common factors of the US economy.
defaults:
  - override /data: us_macro
  - override /model: dfa

model:
  trends: 2
  B: diagonal and unequal
  R: diagonal and unequal

fit:
  restarts: 8
