"""Every filter form and the smoother, written once for NumPy and CuPy with leading batch axes."""
