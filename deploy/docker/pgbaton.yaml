general:
  host: 0.0.0.0
  admin_password: ${ADMIN_PASSWORD}

web:
  enabled: true
  host: 0.0.0.0
  port: 9127

pools:
  shop:
    server_host: postgres
    users:
      - username: app
        password: ${APP_PASSWORD}
        pool_size: 20
