# An NVIDIA GPU. Tested against a strict stand-in only, not yet on a device.
name: cupy
dtype: float64      # or float32
filter: auto        # sequential, covariance, information, sqrt, sqrt_information, parallel
