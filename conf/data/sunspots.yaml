# Yearly sunspot numbers, 1700-2008.
defaults: [file, _self_]

dataset: sunspots
