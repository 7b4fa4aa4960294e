# The root of every run's configuration. docs/config.md describes each key.
defaults:
  - _self_
  - data: file
  - model: marss
  - fit: default
  - backend: numpy
  - cluster: threads
  - tracking: mlflow
  - experiment: null

output: null        # the run's folder; null names one under outputs/
overwrite: false    # true replaces the results that the folder holds
plugins: []         # modules to import, which define models, families or bases of your own
