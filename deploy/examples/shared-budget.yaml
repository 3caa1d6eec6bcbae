# Two users share 20 backends, and each can count on 4 of them.
pools:
  shop:
    server_host: 127.0.0.1
    server_port: 5432
    max_db_connections: 20
    min_guaranteed_pool_size: 4
    users:
      - username: batch
        password: change-me
        pool_size: 20
      - username: web
        password: change-me-too
        pool_size: 20
