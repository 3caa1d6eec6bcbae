"""A scraper's view of a running pooler."""

from urllib.request import urlopen

from prometheus_client.parser import text_string_to_metric_families


def scrape(port):
    """`scrape(port)("sockets", type="tcp")` lists the values of pg_doorman's matching series."""
    with urlopen(f"http://127.0.0.1:{port}/metrics", timeout=20) as reply:
        families = text_string_to_metric_families(reply.read().decode())
    samples = [sample for family in families for sample in family.samples]

    def values(name, **labels):
        named = (sample for sample in samples if sample.name == f"pg_doorman_{name}")
        return [sample.value for sample in named if labels.items() <= sample.labels.items()]

    return values
