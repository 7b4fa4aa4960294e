# @package _global_
# Which basis, and does the kernel's flow vary in space? Add data.path=FILE.
defaults:
  - override /data: rotating_field
  - override /model: idem

hydra:
  sweeper:
    params:
      ++model.basis: "{kind:cosine,per_axis:6},{kind:cosine,per_axis:8},{kind:bisquare,size:64}"
      ++model.offset_basis: "constant,{kind:cosine,per_axis:2}"
