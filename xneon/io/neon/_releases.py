"""Says which of NEON's releases each month is from, since that is what users must cite."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from xneon.io.neon._products import NeonProduct
from xneon.io.neon._stacking import labels_in


def releases(rows: Mapping[NeonProduct, pd.DataFrame]) -> str:
    """A line for each run of months of one site, product and release. Empty if no file says."""
    if not any(any(labels_in(table["release"])) for table in rows.values()):
        return ""
    months: dict[tuple[str, str, str], set[int]] = defaultdict(set)
    for product, table in rows.items():
        for (site, tag), times in table.groupby(["site", "release"])["time"]:
            days = pd.unique(times.to_numpy().astype("datetime64[D]").view(np.int64))
            numbers = days.view("datetime64[D]").astype("datetime64[M]").view(np.int64)
            months[str(site), product.codes, str(tag) or "not stated"].update(numbers.tolist())
    lines = []
    for (site, codes, tag), found in months.items():
        ordered = np.array(sorted(found))
        for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1):
            span = " to ".join(map(str, np.unique(run[[0, -1]]).astype("datetime64[M]")))
            lines.append(f"{site} {codes} {span}: {tag}")
    return "\n".join(sorted(lines))
