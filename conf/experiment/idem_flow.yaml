# @package _global_
# Recover the flow of a simulated field, from start values that know nothing of it.
defaults:
  - override /data: rotating_field
  - override /model: idem

model:
  bounds: [[0, 1], [0, 1]]
  basis: {kind: cosine, per_axis: 8}
  offset_basis: {kind: cosine, per_axis: 2}
