"""The studies of policies as tables, and one of their rows in words."""

import pandas as pd

from icjm_utils.validation.frontier import equal_delay_table, frontier_table

__all__ = ["equal_delay_table", "frontier_table", "saving"]


def saving(table: pd.DataFrame, yardstick: str, policy: str, comparator: str = "best_fixed") -> str:
    """Such as "6.1% (MCSE 0.5) fewer", from an `equal_delay_table`."""
    row = table.set_index(["yardstick", "policy", "comparator"]).loc[yardstick, policy, comparator]
    direction = "fewer" if row.percent_saved > 0 else "more"
    return f"{abs(row.percent_saved):.1f}% (MCSE {row.percent_saved_mcse:.1f}) {direction}"
