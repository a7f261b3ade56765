# Three memcached nodes and the sidecar, published on this host's loopback only.

x-node: &node
  image: ${MEMCACHED_IMAGE:-memcached:1.6}
  command: [memcached, --memory-limit=256]

services:
  memcached-a: *node
  memcached-b: *node
  memcached-c: *node

  memquorum:
    build:
      context: .
      args:
        BUILD_IMAGE: ${BUILD_IMAGE:-rust:1.95-bookworm}
        RUNTIME_IMAGE: ${RUNTIME_IMAGE:-gcr.io/distroless/cc-debian12}
    command:
      - --listen=0.0.0.0:11211
      - --admin-listen=0.0.0.0:11280
      - --node=memcached-a,memcached-b,memcached-c
    depends_on: [memcached-a, memcached-b, memcached-c]
    ports:
      - 127.0.0.1:${MEMQUORUM_PORT:-11211}:11211
      - 127.0.0.1:${MEMQUORUM_ADMIN_PORT:-11280}:11280
    read_only: true
    # A refill keeps its list of keys in a temporary file.
    tmpfs: ["/tmp:mode=1777"]
    cap_drop: [ALL]
    stop_grace_period: 15s
