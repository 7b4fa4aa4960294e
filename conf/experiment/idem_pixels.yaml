# @package _global_
# How fine must the pixels be, and does the flow vary in space? Add data.path=FILE.
defaults:
  - override /data: drifting_field
  - override /model: idem

fit:
  holdout: 2

hydra:
  sweeper:
    params:
      ++model.basis: "{kind:pixels,shape:16},{kind:pixels,shape:32},pixels"
      ++model.offset_basis: "constant,bisquare"
