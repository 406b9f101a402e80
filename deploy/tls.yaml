# Dask settings that let in only holders of a certificate from your authority.
# Point DASK_CONFIG at this file for the scheduler, the workers and `dnmf`.
distributed:
  comm:
    default-scheme: tls
    require-encryption: true
    tls:
      ca-file: /tls/ca.pem
      scheduler: &identity
        cert: /tls/cert.pem
        key: /tls/key.pem
      worker: *identity
      client: *identity
