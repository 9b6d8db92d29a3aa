"""statsforecast's AutoARIMA on the series in a JSON file.

It needs pandas below 3, so `m3.py` runs this file in an environment of its own.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import AutoARIMA


def forecast(
    series: list[list[float]], period: int, steps: int, processes: int
) -> dict[str, list[list[float]]]:
    """The means, and the limits of the 95% intervals, each with a row for each series."""
    parts = [
        pd.DataFrame({"unique_id": i, "ds": range(len(y)), "y": y}) for i, y in enumerate(series)
    ]
    engine = StatsForecast([AutoARIMA(season_length=period)], freq=1, n_jobs=processes)
    found = engine.forecast(df=pd.concat(parts), h=steps, level=[95])
    found = found.sort_values(["unique_id", "ds"])
    columns = {"mean": "AutoARIMA", "lower": "AutoARIMA-lo-95", "upper": "AutoARIMA-hi-95"}
    return {
        name: found[column].to_numpy().reshape(len(series), steps).tolist()
        for name, column in columns.items()
    }


if __name__ == "__main__":
    task = json.loads(Path(sys.argv[1]).read_text())
    AutoARIMA().forecast(np.array(task["series"][0]), 1)  # whatever it loads on first use
    start = time.perf_counter()
    forecasts = forecast(**task)
    print(json.dumps({"seconds": time.perf_counter() - start, **forecasts}))
