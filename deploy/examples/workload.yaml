# pgbaton simulate deploy/examples/shared-budget.yaml deploy/examples/workload.yaml
# A batch job takes the whole budget; five seconds later the web application wakes up.
duration: 30s
connect_time: 5ms
clients:
  - database: shop
    user: batch
    count: 30
    hold: 400ms
  - database: shop
    user: web
    count: 40
    hold: 2.5ms
    think: 100ms
    start: 5s
