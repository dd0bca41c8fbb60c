# The service, a Dask scheduler and two workers. First run ./make-secrets.sh; see docs/service.md.
name: leeway

x-common: &common
  image: leeway
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-cluster: &cluster
  <<: *common
  networks: [cluster]
  secrets: [cluster-ca.pem, cluster.pem, cluster.key]
  environment:
    # Dask opens an HTTP port in every process. Leave nothing behind it.
    DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES: "[]"
    DASK_DISTRIBUTED__WORKER__HTTP__ROUTES: "[]"
    NUMBA_NUM_THREADS: "2"
  healthcheck:
    disable: true

services:
  service:
    <<: *common
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: >-
      leeway serve --host 0.0.0.0 --data /data --token-file /run/secrets/token
      --tls-cert /run/secrets/service.pem --tls-key /run/secrets/service.key
      --scheduler tls://scheduler:8786 --scheduler-ca /run/secrets/cluster-ca.pem
      --scheduler-cert /run/secrets/cluster.pem --scheduler-key /run/secrets/cluster.key
    ports: ["${LEEWAY_LISTEN:-127.0.0.1}:50051:50051"]
    networks: [default, cluster]
    volumes: ["data:/data"]
    secrets: [token, ca.pem, service.pem, service.key, cluster-ca.pem, cluster.pem, cluster.key]
    depends_on: [scheduler]

  scheduler:
    <<: *cluster
    command: >-
      dask scheduler --protocol tls --host scheduler --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0
      --tls-ca-file /run/secrets/cluster-ca.pem --tls-cert /run/secrets/cluster.pem --tls-key /run/secrets/cluster.key

  worker:
    <<: *cluster
    command: >-
      dask worker tls://scheduler:8786 --protocol tls --nthreads 1 --no-dashboard --dashboard-address 127.0.0.1:0
      --tls-ca-file /run/secrets/cluster-ca.pem --tls-cert /run/secrets/cluster.pem --tls-key /run/secrets/cluster.key
    deploy:
      replicas: 2
    depends_on: [scheduler]

networks:
  cluster:
    internal: true

volumes:
  data:

secrets:
  token: {file: secrets/token}
  ca.pem: {file: secrets/ca.pem}
  service.pem: {file: secrets/service.pem}
  service.key: {file: secrets/service.key}
  cluster-ca.pem: {file: secrets/cluster-ca.pem}
  cluster.pem: {file: secrets/cluster.pem}
  cluster.key: {file: secrets/cluster.key}
