"""Durations as people read them."""


def spelt(duration_us: int) -> str:
    """850us, 12ms, 3.2s, 4m30s, 2h5m or 3d4h."""
    if duration_us < 1000:
        return f"{duration_us}us"
    if duration_us < 1_000_000:
        return f"{duration_us // 1000}ms"
    seconds = duration_us // 1_000_000
    if seconds < 60:
        return f"{duration_us // 100_000 / 10:g}s"
    for limit, large, small, units in ((3600, 60, 1, "ms"), (86_400, 3600, 60, "hm")):
        if seconds < limit:
            return f"{seconds // large}{units[0]}{seconds % large // small}{units[1]}"
    return f"{seconds // 86_400}d{seconds % 86_400 // 3600}h"
