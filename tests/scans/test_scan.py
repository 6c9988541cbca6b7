import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray

import irmm_jax as irmm
from irmm_jax.files.stores.tiling import Chunking
from irmm_jax.scans.spec import Spec

GRID = dict(alpha=[0.6, 0.7, 0.8], beta=[-0.2, 0.5], theta=[1, 2], times=[0.5, 2, 10])


def test_a_scan_is_the_labelled_product_of_its_lists():
    result = irmm.scan("relax", chunk=5, **GRID)
    run = irmm.relax(irmm.Gas(0.7, [-0.2, 0.5]), irmm.State(theta=2), GRID["times"])
    assert result.a20.dims == ("alpha", "beta", "theta", "time")
    np.testing.assert_allclose(result.theta_t.sel(alpha=0.7, theta=2), run.theta, 1e-13)
    assert json.loads(result.specification)["beta"] == [-0.2, 0.5]
    assert result.method == "propagator"
    assert result.format_version == 1 and "jax" in json.loads(result.versions)


@pytest.mark.parametrize("suffix", [".nc", ".zarr", ".csv"])
def test_each_format_holds_every_digit_and_a_table_of_points(suffix):
    points = pd.DataFrame({"Material": ["steel", "glass"], "α": [0.9, 0.7], "batch": [7, 8]})
    arguments = dict(points=points, beta=[0, 0.3, 0.5], spin=0.2, times=GRID["times"], chunk=2)
    expected = irmm.scan("relax", **arguments)
    irmm.scan("relax", output=f"out{suffix}", **arguments)
    result = irmm.load(f"out{suffix}")
    assert result["Material"].values.tolist() == ["steel", "glass"]
    xarray.testing.assert_equal(result.drop_vars("Material"), expected.drop_vars("Material"))


def test_plain_xarray_reads_a_store_with_only_the_chosen_outputs():
    irmm.scan("relax", output="out.zarr", outputs=["a20", "theta"], precision="float32", **GRID)
    result = xarray.open_zarr("out.zarr")
    assert set(result.data_vars) == {"a20", "theta_t", "status"}
    assert result.a20.dtype == np.float32
    assert result.a20.long_name == "translational kurtosis cumulant"
    value = result.a20.sel(alpha=0.8, beta=0.5, theta=1, time=2).values
    assert value == pytest.approx(0.034076, abs=1e-4)


@pytest.mark.parametrize("name", ["version_1.zarr", "version_1.nc"])
def test_results_of_format_version_1_still_open(name):
    result = irmm.load(Path(__file__).parent / "stored" / name)
    assert result.format_version == 1
    assert result.a20.sel(alpha=0.8, time=2).item() == pytest.approx(0.034076199584, 1e-9)
    assert result.status.values.tolist() == [0, 0]


def test_an_unfinished_steady_store_without_the_output_rate_resumes():
    grid = dict(alpha=[0.6, 0.8], beta=0.5, heat_trans=0.2, output="steady.zarr", chunk=1)
    earlier = ["temp_trans", "temp_rot", "theta", "mu_min", "a20", "a02", "a11", "a00"]
    whole = irmm.scan("steady", **grid, outputs=earlier).load()
    Path("steady.zarr/status/c/1").unlink()
    assert irmm.scan("steady", **grid).equals(whole)


def test_a_newer_format_is_refused():
    irmm.scan("beta0", alpha=[0.1, 0.2]).assign_attrs(format_version=2).to_netcdf("new.nc")
    with pytest.raises(ValueError, match="format version 2; upgrade"):
        irmm.load("new.nc")


@pytest.mark.parametrize("seed", range(30))
def test_chunks_tile_any_grid_in_order(seed):
    rng = np.random.default_rng(seed)
    axes = {name: np.linspace(0, 0.5, rng.integers(1, 8)) for name in ("alpha", "beta", "kappa")}
    limit = int(rng.integers(1, 60))
    chunking = Chunking.of(Spec.of("hcs", axes).shape, limit)
    spans = [range(*chunking.span(k)) for k in range(len(chunking))]
    assert [member for span in spans for member in span] == list(range(np.prod(chunking.grid)))
    assert max(map(len, spans)) <= limit


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(alpha=[0.6, 0.7]), r"alpha is \[0.6, 0.7, 0.8\] there and \[0.6, 0.7\] here"),
        (dict(kappa=0.5), "kappa is 0.4 there and 0.5 here"),
        (dict(precision="float32"), "precision is float64 there"),
        (dict(augmented=True), "augmented is False there"),
        (dict(heat_trans=lambda t: jnp.sin(t) ** 2), "heating is not set there"),
    ],
)
def test_a_store_of_another_scan_is_refused_untouched(change, message, files):
    irmm.scan("relax", output="out.zarr", **GRID)
    before = files()
    with pytest.raises(FileExistsError, match=message):
        irmm.scan("relax", output="out.zarr", **GRID | change)
    assert files() == before


def test_overwrite_replaces_a_store_but_never_a_folder_of_other_things(files):
    irmm.scan("beta0", alpha=[0.1, 0.2], output="out.zarr")
    replaced = irmm.scan("beta0", alpha=[0.1, 0.2, 0.3], output="out.zarr", overwrite=True)
    assert replaced.beta0.size == 3
    Path("mine.zarr").mkdir()
    Path("mine.zarr/notes.txt").write_text("keep")
    before = files()
    with pytest.raises(FileExistsError, match="not a Zarr store"):
        irmm.scan("beta0", alpha=0.1, output="mine.zarr", overwrite=True)
    assert files() == before


@pytest.mark.parametrize(
    ("output", "message"), [(None, "of memory.*zarr"), ("big.zarr", "of disk")]
)
def test_a_job_too_large_is_refused_at_once(output, message, files):
    grid = dict(alpha="0:1:100000", beta="0:1:100000", theta="1:2:1000", times="0:1:26")
    with pytest.raises(ValueError, match=f"10,000,000,000,000 members need .* PB {message}"):
        irmm.scan("relax", output=output, **grid)
    assert not files()


@pytest.mark.parametrize(
    ("kind", "arguments", "message"),
    [
        ("relx", {}, "did you mean relax"),
        ("hcs", dict(alpha=1, beta=0, kapa=0.3), "did you mean kappa"),
        ("hcs", dict(alpha=1), "hcs needs beta"),
        ("hcs", dict(alpha=[[1]], beta=0), "a value or a list"),
        ("hcs", dict(alpha=[1, 1], beta=0), "alpha lists a value twice"),
        ("hcs", dict(alpha=1, beta=0, outputs="spin"), "not an output of hcs"),
        ("hcs", dict(points={"alpha": [1, 2, 3]}, beta=0), "row 1, column alpha = 2"),
        ("hcs", dict(points={"alpha": [1]}, alpha=1, beta=0), "both in the table"),
        ("relax", GRID | dict(a20=[0, -0.39], a11=[0, 0.5]), "a11 = 0.5"),
    ],
)
def test_bad_arguments(kind, arguments, message):
    with pytest.raises(ValueError, match=message):
        irmm.scan(kind, **arguments)


def test_a_csv_result_survives_a_spreadsheet_but_not_the_loss_of_a_row():
    expected = irmm.scan("hcs", alpha=[0.4, 0.8], beta=[-0.9, 0, 0.5], output="out.csv")
    frame = pd.read_csv("out.csv").sort_values("theta")
    frame.to_csv("saved.csv", sep=";", decimal=",", index=False, na_rep="NaN", encoding="utf-16")
    xarray.testing.assert_allclose(irmm.load("saved.csv").sortby(["alpha", "beta"]), expected)
    frame[1:].to_csv("short.csv", index=False, na_rep="NaN")
    with pytest.raises(ValueError, match="not the whole grid of alpha, beta"):
        irmm.load("short.csv")


@pytest.mark.parametrize("seed", range(5))
def test_a_csv_result_survives_the_moving_of_its_columns(seed):
    expected = irmm.scan("relax", output="out.csv", **GRID)
    moved = pd.read_csv("out.csv", dtype=str).sample(frac=1, axis=1, random_state=seed)
    moved.to_csv("moved.csv", index=False)
    xarray.testing.assert_equal(irmm.load("moved.csv").transpose(*expected.a20.dims), expected)


@pytest.mark.slow
def test_a_store_is_not_resumed_with_another_callback():
    def scan(level):
        def rate(t):
            like = jax.ShapeDtypeStruct((), t.dtype)
            return jax.pure_callback(lambda t: level + 0 * t, like, t, vmap_method="expand_dims")

        return irmm.scan(
            "relax", alpha=1, beta=-1, times=[2], heating=irmm.Heating(rate), output="a.zarr"
        )

    assert scan(0.5).temp_trans.item() == scan(0.5).temp_trans.item() == pytest.approx(2)
    with pytest.raises(FileExistsError, match="the function of time has other values"):
        scan(5.0)
