"""statsforecast's AutoARIMA on the series in a JSON file, with one process for each core.

It needs pandas below 3, so `m3.py` runs this file in an environment of its own.
"""

import json
import os
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
from statsforecast import StatsForecast
from statsforecast.models import AutoARIMA


def forecast(series: list[list[float]], period: int, steps: int) -> np.ndarray:
    parts = [
        pd.DataFrame({"unique_id": i, "ds": range(len(y)), "y": y}) for i, y in enumerate(series)
    ]
    engine = StatsForecast([AutoARIMA(season_length=period)], freq=1, n_jobs=os.cpu_count())
    found = engine.forecast(df=pd.concat(parts), h=steps).sort_values(["unique_id", "ds"])
    return found["AutoARIMA"].to_numpy().reshape(len(series), steps)


if __name__ == "__main__":
    task = json.loads(Path(sys.argv[1]).read_text())
    AutoARIMA().forecast(np.array(task["series"][0]), 1)  # whatever it loads on first use
    start = time.perf_counter()
    means = forecast(**task)
    print(json.dumps({"seconds": time.perf_counter() - start, "means": means.tolist()}))
