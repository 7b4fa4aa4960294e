# Annual flow of the Nile, 1871-1970.
defaults: [file, _self_]

dataset: nile
