# The CPU.
name: numpy
dtype: float64      # or float32
filter: auto        # sequential, covariance, information, sqrt, sqrt_information, parallel
