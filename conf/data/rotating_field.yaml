# A simulated field that turns about the centre of the unit square.
defaults: [file, _self_]

simulate:
  model:
    kind: idem
    bounds: [[0, 1], [0, 1]]
    basis: {kind: cosine, per_axis: 8}
    offset_basis: {kind: cosine, per_axis: 2}
    initial_var: 1
  params:
    amplitude: 140
    width: 0.002
    offset_x: [0, 0.06, 0, 0]
    offset_y: [0, 0, -0.06, 0]
    process_var: 0.02
    obs_var: 0.05
    beta: 0
  sites: 400
  steps: 20
  seed: 0
