# For the systemd unit. The ${...} values come from /etc/pgbaton/environment.
general:
  host: 127.0.0.1
  admin_password: ${ADMIN_PASSWORD}
  max_connections: 4000
  unix_socket_dir: /run/pgbaton
  unix_socket_mode: "0666"
  # Leaves room for maintenance under PostgreSQL's default max_connections of 100.
  max_server_connections: 80

web:
  enabled: true
  host: 127.0.0.1
  port: 9127

pools:
  shop:
    server_host: 127.0.0.1
    max_db_connections: 60
    reserve_pool_size: 10
    min_guaranteed_pool_size: 5
    users:
      - username: web
        password: ${WEB_PASSWORD}
        pool_size: 60
        min_pool_size: 10
      - username: batch
        password: ${BATCH_PASSWORD}
        pool_size: 30

  # The same database, for tools that need a backend to themselves.
  shop_session:
    server_host: 127.0.0.1
    server_database: shop
    pool_mode: session
    users:
      - username: migrations
        password: ${MIGRATIONS_PASSWORD}
        pool_size: 3
