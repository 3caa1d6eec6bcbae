"""One pgbench run, measured between its progress reports so that logins are left out."""

import os
import re
import signal
import subprocess
import time
from pathlib import Path
from typing import NamedTuple
from urllib.request import urlopen

from pgbaton.admin.demo.load import percentile
from tests.bench.child_pooler import HOST
from tests.bench.scenarios import BUILT_IN_SCRIPTS
from tests.bench.targets import PASSWORD, BenchError

PROGRESS = re.compile(r"progress: ([\d.]+) s, ([\d.]+) tps")
TROUBLE = re.compile(r"error|fatal|abort", re.IGNORECASE)
LOGIN_ALLOWANCE_SECONDS = 60
LATENCY_SAMPLING_RATE = 0.25


class Measurement(NamedTuple):
    tps: float
    p50_ms: float | None
    p99_ms: float | None
    user_us: float | None = None
    kernel_us: float | None = None
    cpu_us: float | None = None
    memory_mb: float | None = None
    messages: float | None = None

    @property
    def spread(self):
        return self.p50_ms and self.p99_ms / self.p50_ms


class Sample(NamedTuple):
    moment: float
    transactions: float
    cpu_seconds: tuple[float, float] | None
    messages: float | None = None


def _stat(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def cpu_seconds(pids):
    """User and kernel time of all the processes' threads."""
    stats = [_stat(pid) for pid in pids]
    return tuple(sum(int(s[field]) for s in stats) / os.sysconf("SC_CLK_TCK") for field in (11, 12))


def peak_memory_mb(pid):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) / 1024


def messages_so_far(metrics_url):
    with urlopen(metrics_url) as reply:
        return float(re.search(rb"(?m)^pgbaton_process_messages_total (\S+)", reply.read())[1])


def pgbench_command(postgres, scenario, port, seconds, folder):
    script = f"--builtin={scenario.script}"
    if scenario.script not in BUILT_IN_SCRIPTS:
        (folder / "script.sql").write_text(scenario.script + "\n")
        script = f"--file={folder / 'script.sql'}"
    return [
        postgres.binary("pgbench"),
        *("-h", HOST, "-p", str(port), "-U", postgres.user, "--no-vacuum", script),
        f"--client={scenario.clients}",
        f"--jobs={min(scenario.clients, os.cpu_count(), 4)}",
        f"--protocol={scenario.protocol}",
        f"--time={seconds + LOGIN_ALLOWANCE_SECONDS}",
        *("--progress=1", "--progress-timestamp", "--log", f"--log-prefix={folder / 'latency'}"),
        f"--sampling-rate={LATENCY_SAMPLING_RATE}",
        *(["--connect"] if scenario.reconnect else []),
        "postgres",
    ]


def sample_progress(lines, pids, seconds, metrics_url=None, warm_up=1):
    """Samples at the two ends of `seconds` reports, which follow those of the warm-up."""
    samples, output = [], []
    for line in lines:
        output.append(line)
        if TROUBLE.search(line):
            break
        if not (report := PROGRESS.match(line)):
            continue
        moment, tps = map(float, report.groups())
        warm_up -= tps > 0  # Until then, the clients are logging in.
        if warm_up <= 0:
            total = samples[-1].transactions + tps * (moment - samples[-1].moment) if samples else 0
            # Metrics are fetched outside the span whose CPU time counts.
            messages = messages_so_far(metrics_url) if metrics_url and not samples else None
            samples.append(Sample(moment, total, pids and cpu_seconds(pids), messages))
            if len(samples) > seconds and total > 0:
                return samples[0], samples[-1]._replace(
                    messages=metrics_url and messages_so_far(metrics_url)
                )
    raise BenchError("pgbench failed:\n" + "".join(output[-5:]))


def latencies_ms(folder, start, end):
    found = []
    for log in folder.glob("latency.*"):
        for line in log.read_text().splitlines():
            _, _, latency, _, second, microsecond = line.split()[:6]
            if start <= int(second) + int(microsecond) / 1e6 <= end:
                found.append(int(latency) / 1000)
    return sorted(found)


def measure(postgres, scenario, endpoint, seconds, folder, warm_up=1):
    pids = endpoint.pooler_pids
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PG")}
    environment["PGSSLMODE"] = "require" if scenario.tls else "disable"
    with subprocess.Popen(
        pgbench_command(postgres, scenario, endpoint.port, seconds, folder),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        env=environment | {"PGPASSWORD": PASSWORD, "LC_ALL": "C"},
    ) as pgbench:
        try:
            first, last = sample_progress(
                pgbench.stderr, pids, seconds, endpoint.metrics_url, warm_up
            )
            # This is pgbench's own signal that time is up: it finishes and flushes its logs.
            pgbench.send_signal(signal.SIGALRM)
            _, complaints = pgbench.communicate(timeout=LOGIN_ALLOWANCE_SECONDS)
            if pgbench.returncode:
                raise BenchError(f"pgbench failed:\n{complaints[-1000:]}")
        finally:
            pgbench.terminate()
    latencies = latencies_ms(folder, first.moment, last.moment)
    figures = [last.transactions / (last.moment - first.moment)]
    figures += [percentile(latencies, part) if latencies else None for part in (0.5, 0.99)]
    if pids:
        spent = zip(first.cpu_seconds, last.cpu_seconds, strict=True)
        user, kernel = ((after - before) * 1e6 / last.transactions for before, after in spent)
        figures += [user, kernel, user + kernel, sum(map(peak_memory_mb, pids))]
    if endpoint.metrics_url:
        figures.append((last.messages - first.messages) / last.transactions)
    return Measurement(*figures)


def wait_for_backends_to_leave(postgres):
    others = "SELECT count(*) - 1 FROM pg_stat_activity WHERE backend_type = 'client backend'"
    deadline = time.monotonic() + LOGIN_ALLOWANCE_SECONDS
    while postgres.sql(others) != "0":
        if time.monotonic() > deadline:
            raise BenchError("the last run's backends are still connected")
        time.sleep(0.1)
