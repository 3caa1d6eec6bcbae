# APP_PASSWORD=... ADMIN_PASSWORD=... docker compose -f deploy/docker/compose.yaml up --build
name: pgbaton

services:
  postgres:
    image: postgres:15
    environment:
      POSTGRES_DB: shop
      POSTGRES_USER: app
      POSTGRES_PASSWORD: ${APP_PASSWORD:?choose a password for the user app}
    volumes:
      - data:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the server that initialises the volume listens only on its socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, app, -d, shop]
      interval: 2s
      retries: 30

  pgbaton:
    build:
      context: ../..
      dockerfile: deploy/docker/Dockerfile
    depends_on:
      postgres:
        condition: service_healthy
    environment:
      APP_PASSWORD: ${APP_PASSWORD}
      ADMIN_PASSWORD: ${ADMIN_PASSWORD:?choose a password for the console}
    ports:
      - "127.0.0.1:6432:6432"
      - "127.0.0.1:9127:9127"
    volumes:
      - ./pgbaton.yaml:/etc/pgbaton/pgbaton.yaml:ro
      - state:/var/lib/pgbaton
    healthcheck:
      test:
        - CMD
        - python
        - -c
        - import urllib.request as r; r.urlopen("http://127.0.0.1:9127/ready", timeout=2)
      interval: 10s
    init: true
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      nofile: 65536
    stop_grace_period: 30s
    restart: unless-stopped

volumes:
  data:
  state:
