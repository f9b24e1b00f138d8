# Three nodes on ports 8090 to 8092, and their Redis:
#   ESUB_CLUSTER_TOKEN=$(openssl rand -hex 16) docker compose up --build
x-node: &node
  build: .
  depends_on:
    redis:
      condition: service_healthy
  environment:
    ESUB_CLUSTER: redis://redis
    ESUB_CLUSTER_TOKEN: ${ESUB_CLUSTER_TOKEN:?choose a secret for the nodes}

services:
  redis:
    image: redis:7-alpine
    # maxmemory is a cluster's ESUB_DATA_MAX_BYTES: at it pushes are refused, while acks go on.
    command: >-
      redis-server --appendonly yes --appendfsync always --aof-load-truncated no
      --maxmemory 1gb --maxmemory-policy noeviction
    volumes: [redis:/data]
    healthcheck:
      test: [CMD, redis-cli, ping]
      interval: 2s
  node-1:
    <<: *node
    ports: ["127.0.0.1:8090:8090"]
  node-2:
    <<: *node
    ports: ["127.0.0.1:8091:8090"]
  node-3:
    <<: *node
    ports: ["127.0.0.1:8092:8090"]

volumes:
  redis:
