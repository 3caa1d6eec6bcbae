"""The actors that share a capped number of backends between pools.

One coordinator class serves every kind of cap. What it knows of a pool may be stale, so a pool
checks every claim against its own state and may decline it.
"""
