# One of three hosts that together open at most 60 connections to the database.
# The file is the same on each, but for `node`.
general:
  host: 0.0.0.0
  workers: 2
cluster:
  node: a
  nodes:
    a: {host: 10.0.0.11}
    b: {host: 10.0.0.12}
    c: {host: 10.0.0.13}
  # Make your own, with `openssl rand -hex 32`. Whoever has it can run code on every node.
  secret: change-me-to-random-text
  lock_pool: shop
  lock_user: app
  static_share: 4
pools:
  shop:
    server_host: 10.0.0.5
    max_db_connections: 60
    users:
      - username: app
        password: change-me
        pool_size: 57
