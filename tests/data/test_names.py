"""Wherever names are known, columns match by name, in a frame of any library."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import pytorch_lightning
import torch
from oracles import close, macro_growth

import torchvarma as tv
from torchvarma.lightning import LitVARMA, SeriesDataModule

LIBRARIES = {
    "polars": pl.from_pandas,
    "polars with dates": lambda x: pl.from_pandas(x).with_columns(pl.col("date").cast(pl.Date)),
    "polars with text": lambda x: pl.from_pandas(x.astype({"date": str})),
    "lazy polars": lambda x: pl.from_pandas(x).lazy(),
    "arrow": pa.Table.from_pandas,
    "pandas with a column": lambda x: x,
    "pandas on arrow": lambda x: x.convert_dtypes(dtype_backend="pyarrow"),
}


@pytest.fixture
def data():
    y = macro_growth()
    x = tv.data.load_macro()[["tbilrate", "unemp"]][1:]
    return y[:190], x


def test_a_models_methods_match_by_name(data):
    y, x = data
    model = tv.fit(y, 1, exog=x).model
    other_y, other_x = y.iloc[:, ::-1].assign(note="text"), x.iloc[:, ::-1]
    plain_y, plain_x = y.to_numpy(), x.to_numpy()
    close(model.log_prob(other_y, exog=other_x), model.log_prob(plain_y, exog=plain_x[:190]))
    close(model.residuals(other_y, exog=other_x), model.residuals(plain_y, exog=plain_x[:190]))
    close(model.smooth(other_y, exog=other_x).mean, plain_y)
    close(model.distribution(202, exog=other_x).mean, model.distribution(202, exog=plain_x).mean)
    found = model.forecast(other_y, 3, exog=other_x, future_exog=other_x)
    close(
        found.mean,
        model.forecast(plain_y, 3, exog=plain_x[:190], future_exog=plain_x[190:193]).mean,
    )
    assert found.names == tuple(y.columns)
    with pytest.raises(ValueError, match="lacks the column 'realinv'"):
        model.log_prob(y.rename(columns={"realinv": "other"}), exog=x)


def test_columns_without_names_match_by_position(data):
    y = data[0]
    model = tv.fit(y, 1).model
    close(model.log_prob(pd.DataFrame(y.to_numpy())), model.log_prob(y))
    single = tv.fit(y.realgdp, 1).model
    close(single.log_prob(y.realcons), single.log_prob(y.realcons.to_numpy()))
    close(single.log_prob(y), single.log_prob(y.realgdp))


def test_pandas_missing_values_and_float32(data):
    y = data[0].copy()
    y.iloc[5, 1] = np.nan
    model = tv.VAR(3, 1)
    close(model.log_prob(y.astype("Float64")), model.log_prob(y.to_numpy()))
    assert model.log_prob(y.astype("float32")).dtype == torch.float32


def test_the_members_of_a_list_match_by_name(data):
    y = data[0]
    found = tv.fit([y[:90], y[90:].iloc[:, ::-1]], 1, pooled=True)
    close(found.log_likelihood, tv.fit([y[:90], y[90:]], 1, pooled=True).log_likelihood)


def test_a_label_wins_over_a_position(data):
    y = data[0]
    numbered = tv.fit(y.set_axis([1, 2, 3], axis=1), 1)
    close(
        numbered.test_granger(1, 3).statistic,
        tv.fit(y, 1).test_granger("realgdp", "realinv").statistic,
    )


def test_a_labelled_mask_matches_by_name(data):
    y = data[0]
    mask = pd.DataFrame(np.tri(3, dtype=bool), y.columns, y.columns)
    assert not tv.fit(y, 1, restrict_ar=mask.iloc[::-1, ::-1]).model.ar[0].triu(1).any()


def test_a_plot_takes_the_history_by_name(data):
    y = data[0]
    axes = tv.analysis.plot_forecast(tv.fit(y, 1).forecast(2), y.iloc[:, ::-1], history=5)
    close(axes[0].lines[0].get_ydata(), y.realgdp[-5:])


@pytest.mark.parametrize("library", LIBRARIES)
def test_other_libraries_work_as_pandas_does(data, library):
    y, x = data
    y = y.drop(y.index[20])
    y.iloc[7, 0] = np.nan

    def convert(frame):
        return LIBRARIES[library](frame.reset_index())

    expected = tv.fit(y[:-9], 1, exog=x, seasonal=4).update(y[-9:], exog=x).forecast(3, exog=x)
    result = tv.fit(convert(y[:-9]), 1, exog=convert(x), seasonal=4)
    found = result.update(convert(y[-9:].iloc[:, ::-1]), exog=convert(x)).forecast(
        3, exog=convert(x)
    )
    close(found.mean, expected.mean)
    assert found.names == expected.names and list(found.index) == list(expected.index)
    with pytest.raises(ValueError, match="must rise"):
        tv.fit(convert(y[::-1]), 1)


@pytest.mark.parametrize("library", ["polars", "arrow", "pandas on arrow"])
def test_a_time_zone_is_kept(library):
    hours = pd.date_range("2021-03-20", periods=400, freq="h", tz="Europe/Berlin", name="date")
    y = pd.DataFrame({"a": np.random.default_rng(0).normal(size=400)}, hours)
    found = tv.fit(LIBRARIES[library](y.reset_index()), 1, seasonal=24)
    close(found.log_likelihood, tv.fit(y, 1, seasonal=24).log_likelihood)


def test_a_series_of_another_library(data):
    values = data[0].realgdp.to_numpy()
    assert tv.fit(pl.Series("gdp", values), 1).names == ("gdp",)
    close(tv.fit(pa.chunked_array([values]), 1).log_likelihood, tv.fit(values, 1).log_likelihood)


@pytest.mark.parametrize("standardize", [False, True])
def test_a_trained_module_takes_new_data_by_name(data, standardize, tmp_path):
    y, options = data[0], {"validation": 40, "standardize": standardize}
    trainer = pytorch_lightning.Trainer(
        accelerator="cpu", max_steps=2, logger=False, enable_checkpointing=False
    )
    module = LitVARMA(3, 1)
    trainer.fit(module, SeriesDataModule(y, **options))
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    path = tmp_path / "last.ckpt" if standardize else None
    first, second = (
        trainer.validate(module, SeriesDataModule(x, **options), ckpt_path=path)[0]["val_loss"]
        for x in (y, y.iloc[:, ::-1])
    )
    close(first, second)
