# Six quarterly series of the US economy, 1959-2009.
defaults: [file, _self_]

dataset: us_macro
