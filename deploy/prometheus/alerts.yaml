# Runbooks: docs/operating/alerts.md.
# Series of one family differ in `type`, so each comparison ignores it.
groups:
  - name: pgbaton
    rules:
      - alert: PgbatonDatabaseExhausted
        expr: rate(pg_doorman_pool_coordinator_total{type="exhaustions"}[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Clients of {{ $labels.database }} are refused at its cap"

      - alert: PgbatonDatabaseNearCap
        expr: |
          pg_doorman_pool_coordinator{type="connections"}
            / ignoring(type) (pg_doorman_pool_coordinator{type="max_connections"} > 0) > 0.85
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.database }} holds over 85% of its cap"

      - alert: PgbatonDatabaseThrashing
        expr: |
          pg_doorman_pool_coordinator{type="connections"}
            / ignoring(type) (pg_doorman_pool_coordinator{type="max_connections"} > 0) > 0.95
          and ignoring(type) rate(pg_doorman_pool_coordinator_total{type="evictions"}[5m]) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Users of {{ $labels.database }} keep evicting each other's backends"

      - alert: PgbatonReserveAlwaysInUse
        # Not min_over_time, which fires on the first sample of a series younger than its window.
        expr: pg_doorman_pool_coordinator{type="reserve_in_use"} > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.database }} has used its reserve for 15 minutes"

      - alert: PgbatonBurstGateSaturated
        expr: |
          rate(pg_doorman_pool_scaling_total{type="burst_gate_waits"}[5m])
            > ignoring(type) 0.5 * rate(pg_doorman_pool_scaling_total{type="creates_started"}[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.user }}@{{ $labels.database }} queues to open backends"

      - alert: PgbatonCreateFallback
        expr: |
          rate(pg_doorman_pool_scaling_total{type="create_fallback"}[5m]) > 0.1
          and ignoring(type) rate(pg_doorman_pool_scaling_total{type="creates_started"}[5m]) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.user }}@{{ $labels.database }} gets backends back too slowly"

      - alert: PgbatonReplenishDeferred
        expr: increase(pg_doorman_pool_scaling_total{type="replenish_deferred"}[1h]) > 60
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.user }}@{{ $labels.database }} cannot refill to its minimum"

      - alert: PgbatonBackendLoginsStuck
        # 2 is the default scaling_max_parallel_creates; change both together.
        expr: pg_doorman_pool_scaling{type="inflight_creates"} >= 2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.user }}@{{ $labels.database }} is slow to log in to PostgreSQL"
