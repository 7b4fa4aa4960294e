# Threads of this process. Opens no port.
kind: threads
workers: null       # null takes one per core
