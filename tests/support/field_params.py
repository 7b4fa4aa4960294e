"""Parameters of two IDEMs, on pixels and on the unit square, for the counts of what a GPU would do."""

PIXELS = {"amplitude": 0.6, "width": 0.5, "offset_x": -1.0, "offset_y": 0.5, "obs_var": 0.1, "beta": 0.0}
PIXELS |= {"process_var": 1.0, "process_range": 3.0, "process_smoothness": 1.0}
DENSE = {
    "amplitude": 140,
    "width": 0.002,
    "offset_x": 0.03,
    "offset_y": 0,
    "process_var": 0.02,
    "obs_var": 0.05,
    "beta": 0,
}
