# promtool test rules deploy/prometheus/alerts.test.yaml
# In each test only `shop` is in trouble; the other databases are near misses.
rule_files: [alerts.yaml]
evaluation_interval: 1m

tests:
  - name: one refusal pages, an old one does not
    interval: 1m
    input_series:
      - series: pg_doorman_pool_coordinator_total{type="exhaustions", database="shop"}
        values: 0x9 1x9
      - series: pg_doorman_pool_coordinator_total{type="exhaustions", database="calm"}
        values: 7x20
    alert_rule_test:
      - {alertname: PgbatonDatabaseExhausted, eval_time: 4m, exp_alerts: []}
      - alertname: PgbatonDatabaseExhausted
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, database: shop, type: exhaustions}
            exp_annotations:
              summary: Clients of shop are refused at its cap

  - name: a database above 85% warns, one at 85% or without a cap does not
    interval: 1m
    input_series:
      - series: pg_doorman_pool_coordinator{type="connections", database="shop"}
        values: 86x20
      - series: pg_doorman_pool_coordinator{type="max_connections", database="shop"}
        values: 100x20
      - series: pg_doorman_pool_coordinator{type="connections", database="calm"}
        values: 85x20
      - series: pg_doorman_pool_coordinator{type="max_connections", database="calm"}
        values: 100x20
      - series: pg_doorman_pool_coordinator{type="connections", database="uncapped"}
        values: 50x20
      - series: pg_doorman_pool_coordinator{type="max_connections", database="uncapped"}
        values: 0x20
    alert_rule_test:
      - {alertname: PgbatonDatabaseNearCap, eval_time: 4m, exp_alerts: []}
      - alertname: PgbatonDatabaseNearCap
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, database: shop}
            exp_annotations:
              summary: shop holds over 85% of its cap

  - name: thrashing takes both a full cap and lasting evictions
    interval: 1m
    input_series:
      - series: pg_doorman_pool_coordinator{type="connections", database="shop"}
        values: 96x20
      - series: pg_doorman_pool_coordinator{type="max_connections", database="shop"}
        values: 100x20
      - series: pg_doorman_pool_coordinator_total{type="evictions", database="shop"}
        values: 0+5x20
      - series: pg_doorman_pool_coordinator{type="connections", database="burst"}
        values: 100x20
      - series: pg_doorman_pool_coordinator{type="max_connections", database="burst"}
        values: 100x20
      - series: pg_doorman_pool_coordinator_total{type="evictions", database="burst"}
        values: 0 50x20
      - series: pg_doorman_pool_coordinator{type="connections", database="roomy"}
        values: 95x20
      - series: pg_doorman_pool_coordinator{type="max_connections", database="roomy"}
        values: 100x20
      - series: pg_doorman_pool_coordinator_total{type="evictions", database="roomy"}
        values: 0+5x20
    alert_rule_test:
      - {alertname: PgbatonDatabaseThrashing, eval_time: 9m, exp_alerts: []}
      - alertname: PgbatonDatabaseThrashing
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, database: shop}
            exp_annotations:
              summary: Users of shop keep evicting each other's backends

  - name: a reserve that empties once is not always in use
    interval: 1m
    input_series:
      - series: pg_doorman_pool_coordinator{type="reserve_in_use", database="shop"}
        values: 1x20
      - series: pg_doorman_pool_coordinator{type="reserve_in_use", database="calm"}
        values: 5x7 0 5x12
    alert_rule_test:
      - {alertname: PgbatonReserveAlwaysInUse, eval_time: 14m, exp_alerts: []}
      - alertname: PgbatonReserveAlwaysInUse
        eval_time: 16m
        exp_alerts:
          - exp_labels: {severity: warning, database: shop, type: reserve_in_use}
            exp_annotations:
              summary: shop has used its reserve for 15 minutes

  - name: gate waits count once they pass half of the creates
    interval: 1m
    input_series:
      - series: pg_doorman_pool_scaling_total{type="burst_gate_waits", database="shop", user="web"}
        values: 0+6x20
      - series: pg_doorman_pool_scaling_total{type="creates_started", database="shop", user="web"}
        values: 0+10x20
      - series: pg_doorman_pool_scaling_total{type="burst_gate_waits", database="calm", user="web"}
        values: 0+4x20
      - series: pg_doorman_pool_scaling_total{type="creates_started", database="calm", user="web"}
        values: 0+10x20
    alert_rule_test:
      - {alertname: PgbatonBurstGateSaturated, eval_time: 9m, exp_alerts: []}
      - alertname: PgbatonBurstGateSaturated
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, database: shop, user: web}
            exp_annotations:
              summary: web@shop queues to open backends

  - name: fallbacks count only while backends are being opened
    interval: 1m
    input_series:
      - series: pg_doorman_pool_scaling_total{type="create_fallback", database="shop", user="web"}
        values: 0+7x20
      - series: pg_doorman_pool_scaling_total{type="creates_started", database="shop", user="web"}
        values: 0+7x20
      - series: pg_doorman_pool_scaling_total{type="create_fallback", database="calm", user="web"}
        values: 0+5x20
      - series: pg_doorman_pool_scaling_total{type="creates_started", database="calm", user="web"}
        values: 0+60x20
      - series: pg_doorman_pool_scaling_total{type="create_fallback", database="capped", user="web"}
        values: 0+60x20
      - series: pg_doorman_pool_scaling_total{type="creates_started", database="capped", user="web"}
        values: 0+5x20
    alert_rule_test:
      - {alertname: PgbatonCreateFallback, eval_time: 9m, exp_alerts: []}
      - alertname: PgbatonCreateFallback
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, database: shop, user: web, type: create_fallback}
            exp_annotations:
              summary: web@shop gets backends back too slowly

  - name: more than 60 deferred refills in an hour warn
    interval: 1m
    input_series:
      - series: pg_doorman_pool_scaling_total{type="replenish_deferred", database="shop", user="web"}
        values: 0+2x60
      - series: pg_doorman_pool_scaling_total{type="replenish_deferred", database="calm", user="web"}
        values: 0x20 1+1x40
    alert_rule_test:
      - {alertname: PgbatonReplenishDeferred, eval_time: 20m, exp_alerts: []}
      - alertname: PgbatonReplenishDeferred
        eval_time: 60m
        exp_alerts:
          - exp_labels: {severity: warning, database: shop, user: web, type: replenish_deferred}
            exp_annotations:
              summary: web@shop cannot refill to its minimum

  - name: logins at the limit for five minutes warn
    interval: 1m
    input_series:
      - series: pg_doorman_pool_scaling{type="inflight_creates", database="shop", user="web"}
        values: 2x20
      - series: pg_doorman_pool_scaling{type="inflight_creates", database="calm", user="web"}
        values: 2 2 2 1 2x10
    alert_rule_test:
      - {alertname: PgbatonBackendLoginsStuck, eval_time: 4m, exp_alerts: []}
      - alertname: PgbatonBackendLoginsStuck
        eval_time: 6m
        exp_alerts:
          - exp_labels: {severity: warning, database: shop, user: web, type: inflight_creates}
            exp_annotations:
              summary: web@shop is slow to log in to PostgreSQL
