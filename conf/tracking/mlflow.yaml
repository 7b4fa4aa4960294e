enabled: true
uri: null           # null takes MLFLOW_TRACKING_URI, or else mlflow.db in the working folder
experiment: null    # null logs to "kalmanac", and lists the runs of all experiments
name: null          # the run's name; null makes one from the model and the data
