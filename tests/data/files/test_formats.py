"""Archives, typed files, large files and the memory limit."""

import gzip
import io
import os
import pickle
import tarfile
import threading
import zipfile

import numpy as np
import pandas as pd
import pytest
from oracles import close

from torchvarma.data import read_series
from torchvarma.data.files import _reader

TEXT = b"year,a\n2001,1.5\n2002,4\n2003,2\n"


def zipped(**members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def test_archives(read):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        member = tarfile.TarInfo("./t.csv")
        member.size = len(TEXT)
        archive.addfile(member, io.BytesIO(TEXT))
    assert read(buffer.getvalue()).a.tolist() == [1.5, 4, 2]
    both = zipped(data=TEXT, readme=b"About")
    with pytest.raises(ValueError, match="archive of 'data', 'readme'.*--sheet"):
        read(both)
    assert len(read(both, sheet="data")) == 3
    with pytest.raises(ValueError, match="cannot be unpacked"):
        read(gzip.compress(TEXT)[:-9])


def test_a_pipe(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    threading.Thread(target=(tmp_path / "pipe").write_bytes, args=[TEXT]).start()
    assert len(read_series(tmp_path / "pipe")) == 3


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", ".xls"),
        (zipped(mimetype=b"").replace(b"mimetype", b"mimetypeapplication/vnd.oasis", 1), ".ods"),
        (b'[{"date": "2001-01-01", "a": 1}]', "JSON"),
        (b"<!DOCTYPE html><p>1,2", "HTML"),
        (gzip.compress(b"X\n\0\0\0\3"), "R data"),
        (pickle.dumps([1]), "pickle"),
        (b"PAR1\x15 cut short", "readable Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named(read, content, name):
    with pytest.raises(ValueError, match=name):
        read(content)


@pytest.mark.parametrize("method", ["to_parquet", "to_feather"])
def test_typed_columns(tmp_path, method):
    hours = pd.date_range("2021-03-27", periods=48, freq="h", tz="Europe/Berlin")
    load = pd.array([None, *np.arange(47) ** 2 % 11], "Int64")
    long = pd.concat(pd.DataFrame({"at": hours, "site": key, "load": load}) for key in "ab")
    getattr(long.astype({"site": "category"}).reset_index(drop=True), method)(tmp_path / "t")
    found = read_series(tmp_path / "t")
    assert found.index.tolist() == hours.tz_convert(None).tolist()
    assert found.attrs["time_zone"] == "Europe/Berlin"
    close(found.b, load.to_numpy(float, na_value=np.nan))


def test_what_passes_the_memory_limit_is_refused_unread(tmp_path, read, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(2**36)
    with pytest.raises(ValueError, match="65,536 MiB.*limit of 16 GiB"):
        read_series(tmp_path / "huge.csv")
    monkeypatch.setenv("TORCHVARMA_MEMORY_LIMIT_GIB", "0.01")
    rows = b"1,2\n" * 2_000_000
    parquet = pd.DataFrame({"a": np.zeros(2_000_000)}).to_parquet()
    for content in (gzip.compress(rows), zipped(t=rows), parquet):
        with pytest.raises(ValueError, match="TORCHVARMA_MEMORY_LIMIT_GIB"):
            read(content)


@pytest.fixture(scope="module")
def large():
    dates = pd.date_range("2021-03-01", periods=9000, freq="15min")
    return pd.DataFrame(np.random.default_rng(0).normal(size=(9000, 2)), dates, ["a", "b"])


def with_line(text, line):
    lines = text.splitlines()
    return "\n".join([*lines[:5000], line, *lines[5000:]])


LARGE_FORMS = {
    "plain": lambda table: table.to_csv(),
    "day first": lambda table: table.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "offsets": lambda table: table.tz_localize("UTC").tz_convert("Europe/Berlin").to_csv(),
    "title and notes": lambda table: "Meter 7\n\n" + table.to_csv() + "\nSource: ours, 2021,x,y\n",
    "a comment": lambda table: with_line(table.to_csv(), "# restarted"),
    "an empty line": lambda table: with_line(table.to_csv(), ""),
    "long": lambda table: table.rename_axis(columns="id").stack().rename("y").to_csv(),
}


@pytest.mark.parametrize("form", LARGE_FORMS)
def test_a_large_file_is_not_read_cell_by_cell(read, large, monkeypatch, form):
    monkeypatch.delattr(_reader, "sheet_layout")
    found = read(LARGE_FORMS[form](large))
    assert found.index.equals(large.index.as_unit("us"))
    close(found, large, 0)


def test_a_large_file_with_a_flaw_deep_inside(read, large):
    text = large.to_csv()
    close(read(with_line(text, ",a,b")), large, 0)
    flawed = with_line(text, "2020-01-01 00:00:00,tbd,1")
    with pytest.raises(ValueError, match="line 5001 has the text 'tbd'"):
        read(flawed)
    close(read(flawed, skip_lines=[5001]), large, 0)
    with pytest.raises(ValueError, match="line 5001 has 4 fields"):
        read(with_line(text, "2020-01-01 00:00:00,1,2,3"))
    with pytest.raises(ValueError, match="line 5001 has 'Total' where a date"):
        read(with_line(text, "Total,1,2"))
    with pytest.warns(UserWarning, match="2 tables"):
        close(read(text + "\nDaily means\n" + large.resample("D").mean().to_csv()), large, 0)
