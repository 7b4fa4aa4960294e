# A Dask scheduler that is already running.
kind: remote
address: null       # tcp://host:8786, or tls://host:8786
tls_ca: null        # the certificate authority's file
tls_cert: null      # this client's certificate
tls_key: null       # and its key
timeout: 30         # seconds to wait for the scheduler, and for a first worker
