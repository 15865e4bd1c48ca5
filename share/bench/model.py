"""A model of large machines. Nothing here is measured; share/doc/performance.md gives the reasoning."""
import math

from measure import row, table


def model() -> None:
    node_life, work, write, relaunch, overhead, in_place, period = 10 * 365 * 86400, 3600, 60, 120, 0.03, 5, 0.5
    table("Model: expected hours for a solve of one hour", "Nodes", "Minutes between failures", "Starting again",
          "Checkpoints on disk", "Resume", "In place")
    for nodes in (10 ** 3, 10 ** 4, 10 ** 5, 10 ** 6):
        life = node_life / nodes

        def hours(interval: float, saving: float, restoring: float) -> str:
            seconds = work / interval * life * math.exp(restoring / life) * math.expm1((interval + saving) / life)
            return f"{seconds / 3600:,.2f}" if seconds < 3.6e5 else f"{seconds / 3600:,.0f}"

        row(f"{nodes:,}", f"{life / 60:,.0f}", hours(work, 0, relaunch),
            hours(min(work, math.sqrt(2 * write * life)), write, relaunch + write),
            hours(period, 2 * overhead * period, relaunch), hours(period, overhead * period, in_place))
