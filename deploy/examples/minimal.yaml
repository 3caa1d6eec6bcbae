# One database and one user. Listens on 127.0.0.1:6432; PostgreSQL is on 127.0.0.1:5432.
pools:
  shop:
    users:
      - username: app
        password: change-me
        pool_size: 20
