"""No store and no finished result is lost, whatever its name and whoever has it open."""

import os
from pathlib import Path

import fsspec
import numpy as np
import pytest
import xarray
from fsspec.implementations.memory import MemoryFileSystem

import irmm_jax as irmm


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?"])
def test_overwriting_in_a_bucket_spares_the_stores_that_its_name_matches(name, tmp_path):
    other, own = (f"memory://{tmp_path.name}/{x}.zarr" for x in ("run1", name))
    for place in (other, own):
        irmm.scan("beta0", alpha=[0.4, 0.6], output=place)
    before = fsspec.filesystem("memory").find(other)
    assert irmm.scan("beta0", alpha=[0.5], output=own, overwrite=True).alpha.values == [0.5]
    assert fsspec.filesystem("memory").find(other) == before and irmm.load(other).alpha.size == 2


def test_old_chunks_that_stay_are_an_error_and_never_results(tmp_path, monkeypatch):
    irmm.scan("beta0", alpha=[0.4, 0.6], output=(place := f"memory://{tmp_path.name}/run.zarr"))
    monkeypatch.setattr(MemoryFileSystem, "rm", lambda *_: None)
    with pytest.raises(OSError, match=r"old objects, such as .*, cannot be deleted"):
        irmm.scan("beta0", alpha=[0.5, 0.7], output=place, overwrite=True)


def test_a_result_that_cannot_replace_an_open_file_is_kept(command, monkeypatch):
    def locked(source, target, replace=os.replace):
        if Path(target).name == "run.csv":
            raise PermissionError(13, "in use by another process")
        replace(source, target)

    Path("run.csv").write_text("old")
    monkeypatch.setattr(os, "replace", locked)
    status, _, message = command("beta0 --alpha 0.4 -o run.csv --overwrite")
    (kept,) = Path().glob("run.*.csv")
    assert status == 1 and f"so the result is in {kept.resolve()}" in message
    assert (
        irmm.load(kept).beta0 == pytest.approx(-0.48608894) and Path("run.csv").read_text() == "old"
    )


def test_netcdf_in_a_folder_whose_name_its_library_cannot_take(monkeypatch):
    def failing(function):
        def call(*arguments, **options):
            if any(isinstance(x, Path) for x in arguments):
                raise FileNotFoundError(2, "No such file or directory")
            return function(*arguments, **options)

        return call

    Path("José").mkdir()
    with monkeypatch.context() as patch:
        patch.setattr(xarray.Dataset, "to_netcdf", failing(xarray.Dataset.to_netcdf))
        patch.setattr(xarray, "open_dataset", failing(xarray.open_dataset))
        expected = irmm.scan(
            "hcs", points={"alpha": [0.5], "name": ["é"]}, beta=0.5, output="José/a.nc"
        )
        xarray.testing.assert_equal(irmm.load("José/a.nc"), expected)
    xarray.testing.assert_equal(irmm.load("José/a.nc"), expected)


def test_big_endian_arrays_give_the_same():
    def results(order):
        gas = irmm.Gas(np.array([0.6, 0.8], f"{order}f8"), np.array([0, 1], f"{order}i4"))
        run = irmm.relax(gas, irmm.State(), np.array([1, 2], f"{order}f4"))
        points = {"alpha": gas.alpha, "id": np.array([3, 4], f"{order}i4")}
        stored = irmm.scan("beta0", points=points, output="a.csv", overwrite=True)
        return [np.asarray(x) for x in (run.tau, run.pxx, irmm.temperature_ratio(gas), stored.id)]

    np.testing.assert_equal(results(">"), results("<"))
