# Write the folder only. `kalmanac log FOLDER` can track it later.
defaults: [mlflow, _self_]

enabled: false
