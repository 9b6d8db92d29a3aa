"""Fit a VARMA to US output and consumption, print it with a forecast, and draw the forecast."""

from pathlib import Path

import matplotlib

import torchvarma as tv

matplotlib.use("Agg")

levels = tv.data.load_macro()[["realgdp", "realcons"]]
result = tv.fit(levels, p=1, q=1, transform="logdiff")
print(result.summary())
print("\nForecast, in billions of 2005 dollars, with 95% intervals")
print(result.forecast(8).to_frame().round(0).to_string())

picture = Path("outputs/demo.png")
picture.parent.mkdir(exist_ok=True)
result.plot_forecast(12)[0].figure.savefig(picture, dpi=100)
print(f"\nWrote {picture}")
