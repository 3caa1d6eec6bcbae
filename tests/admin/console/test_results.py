"""Binary results, judged by psycopg's own decoder."""

from decimal import Decimal

import psycopg
import pytest

from pgbaton.admin.console.results import NUMERIC, columns, data_row
from pgbaton.protocol import wire


@pytest.mark.parametrize("text", ["0", "9999", "10000", "0.000001", "-12.5", str(2**64)])
def test_binary_numeric_keeps_its_value(text):
    row = data_row(columns("n"), [True], [Decimal(text)])
    (data,) = wire.data_row_values(row[wire.HEADER_SIZE :])
    loader = psycopg.adapters.get_loader(NUMERIC, psycopg.pq.Format.BINARY)(NUMERIC)
    assert loader.load(data) == Decimal(text)
