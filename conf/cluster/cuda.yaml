# @package _global_
# A worker process for each GPU of this machine. Not yet run on a device.
cluster:
  kind: cuda
  devices: null       # as in [0,1]; null takes all that are visible
  memory: null        # limit of host memory per worker, as in 16GB
  dashboard_port: 0   # 0 takes a free port

backend:
  name: cupy
