# DNMF_INPUT=/data/corpus.zarr DNMF_OUTPUT=/data/results \
#     docker compose -f deploy/compose.yaml run --rm fit
#
# A scheduler runs any code that it is sent. So no port is published, and the network is internal.
name: dnmf

x-common: &common
  image: ${DNMF_IMAGE:-dnmf}
  init: true
  environment:
    DASK_SCHEDULER_ADDRESS: scheduler:8786

x-input: &input ${DNMF_INPUT:?Name the input}:/input/corpus.zarr:ro
x-output: &output ${DNMF_OUTPUT:?Name a folder that user 1000 can write}:/output

services:
  scheduler:
    <<: *common
    command: >-
      dask scheduler --host scheduler --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0

  worker:
    <<: *common
    command: >-
      dask worker --nthreads 2 --memory-limit 4GB --no-dashboard --dashboard-address 127.0.0.1:0
    volumes: [*input, *output]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2

  fit:
    <<: *common
    command: >-
      dnmf fit /input/corpus.zarr -r 120 -o /output/model --checkpoint /output/checkpoint
    volumes: [*input, *output]
    depends_on: [worker]

networks:
  default:
    internal: true
