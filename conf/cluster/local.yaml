# Worker processes on this machine. Everything listens on loopback.
kind: local
workers: null       # null takes one per core
memory: null        # limit per worker, as in 4GB
dashboard_port: 0   # 0 takes a free port
