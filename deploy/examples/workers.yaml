# One worker for each CPU. pool_size counts the backends of all workers together.
general:
  workers: auto
pools:
  shop:
    users:
      - username: app
        password: change-me
        pool_size: 20
