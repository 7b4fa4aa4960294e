# A rough field of 64 x 64 cells that drifts east, faster in the north. It is simulated, with these parameters.
defaults: [file, _self_]

simulate:
  model:
    kind: idem
    basis: {kind: pixels, shape: 64}
    offset_basis: {kind: cosine, per_axis: 2}
    bounds: [[0, 63], [0, 63]]
  params:
    amplitude: 0.6
    width: 0.5
    offset_x: [-2.0, 1.0, 0.0, 0.0]
    offset_y: [0.5, 0.0, 0.0, 0.0]
    process_var: 1.0
    process_range: 3.0
    process_smoothness: 1.0
    obs_var: 0.1
    beta: 10.0
  steps: 14
  seed: 0
