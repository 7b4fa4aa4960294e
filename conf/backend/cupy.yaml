# An NVIDIA GPU. Not yet run on a device; `kalmanac info --benchmark` checks yours.
name: cupy
dtype: float64      # or float32
filter: auto        # sequential, covariance, information, sqrt, sqrt_information, parallel
