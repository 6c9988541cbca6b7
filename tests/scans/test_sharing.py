"""Outputs that more than one writer or name can reach."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import xarray

import irmm_jax as irmm
from irmm_jax.files.stores import loading
from irmm_jax.scans.job import Job


def test_a_scan_stops_when_another_replaces_its_store(monkeypatch):
    compute, other = Job.__call__, dict(alpha=[0.1, 0.2, 0.3], chunk=1)

    def interrupted(job, parameters):
        if parameters["alpha"][0] == 0.5:
            irmm.scan("beta0", output="out.zarr", overwrite=True, **other)
        return compute(job, parameters)

    monkeypatch.setattr(Job, "__call__", interrupted)
    with pytest.raises(FileExistsError, match="another scan has replaced"):
        irmm.scan("beta0", alpha=[0.4, 0.5, 0.6], chunk=1, output="out.zarr")
    xarray.testing.assert_equal(irmm.load("out.zarr"), irmm.scan("beta0", **other))


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".zarr"])
def test_overwriting_through_a_link_keeps_the_link(suffix):
    irmm.scan("beta0", alpha=[0.4, 0.6], output=f"real{suffix}")
    (link := Path(f"link{suffix}")).symlink_to(f"real{suffix}")
    irmm.scan("beta0", alpha=[0.1, 0.2, 0.3], output=link, overwrite=True)
    assert link.is_symlink() and irmm.load(f"real{suffix}").beta0.size == 3


def test_threads_may_write_and_read_netcdf_at_once():
    def round_trip(k):
        irmm.scan("hcs", alpha=[0, k / 50], beta=-1, output=f"{k}.nc")
        with irmm.load(f"{k}.nc") as result:
            return float(result.copy(deep=True).zeta[1])

    with ThreadPoolExecutor(4) as pool:
        rates = list(pool.map(round_trip, range(1, 25)))
    assert rates == pytest.approx([(1 - (k / 50) ** 2) / 6 for k in range(1, 25)])


def test_a_store_has_units_and_no_names_that_differ_only_in_case():
    result = irmm.scan("beta0", points={"alpha": [0.4], "lot": [1], "Lot": [2]}, output="out.zarr")
    assert result.lot == 1 and result.Lot_given == 2
    assert result.Conventions.startswith("CF-") and result.beta0.units == result.alpha.units == "1"
    assert "units" not in result.lot.attrs


def test_a_result_does_not_change_when_its_store_is_replaced(monkeypatch):
    held = irmm.scan("beta0", alpha=[0.4, 0.6], output="out.zarr")
    monkeypatch.setattr(loading, "_HELD_BYTES", 0)
    large = irmm.load("out.zarr")
    irmm.scan("beta0", alpha=[0.1, 0.2], output="out.zarr", overwrite=True)
    assert held.beta0[0] == pytest.approx(-0.48608894)
    with pytest.raises(OSError, match="replaced"):
        large.load()


def test_a_store_whose_ranges_were_rounded_otherwise_resumes():
    whole = irmm.scan(
        "relax",
        alpha=np.linspace(0, 1, 11),
        beta=0,
        times=np.linspace(0, 0.7, 8),
        chunk=4,
        output="out.zarr",
    )
    Path("out.zarr/status/c/1").unlink()
    assert irmm.scan("relax", alpha="0:1:11", beta=0, times="0:0.7:8", output="out.zarr").equals(
        whole
    )
    assert irmm.scan("beta0", alpha="0:1:11").alpha.values.tolist() == [k / 10 for k in range(11)]
