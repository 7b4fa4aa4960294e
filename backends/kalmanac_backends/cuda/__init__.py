"""The fused kernel: the filter, smoother and score of `compiled.across` on a GPU, with a thread for each series.

Its CUDA source is translated from that package, so both have one set of recursions. Nothing here has run on a GPU.
"""
