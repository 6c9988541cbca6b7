from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import irmm_jax as irmm
from tests.oracles import REFERENCE

GRID = dict(alpha="0.1:0.9:9", beta="-0.9:0.9:10")


def test_curves_are_the_selected_members():
    result = irmm.scan("relax", times=[0.5, 2, 10], **GRID)
    (axes,) = irmm.plot(result, {"alpha": 0.8, "beta": 0.5}, "a20").axes
    assert axes.lines[0].get_ydata() == pytest.approx(REFERENCE["relax"][0]["expected"]["a20"])
    with pytest.raises(ValueError, match="alpha = 2 is outside"):
        irmm.plot(result, {"alpha": 2})


def test_a_map_overlays_beta0_and_marks_divergent_members():
    result = irmm.scan("hcs", **GRID)
    figure = irmm.plot(result, outputs="a20")
    axes = figure.axes[0]
    alpha, beta = axes.lines[-1].get_data()
    np.testing.assert_allclose(beta, irmm.beta0(alpha))
    np.testing.assert_array_equal(axes.collections[0].get_array().mask.T, result.status != 0)
    assert axes.patch.get_hatch() and "divergent" in figure.legends[0].texts[-1].get_text()


def test_a_cumulant_that_is_zero_but_for_rounding_leaves_the_colours_linear():
    result = irmm.scan("hcs", **GRID)
    rising = np.linspace(1e-16, 1, result.a02.size).reshape(result.a02.shape)
    figure = irmm.plot(result.assign(a02=result.a02.copy(data=rising)), outputs="a02")
    assert figure.axes[0].collections[0].norm(0.5) == pytest.approx(0.5)


@pytest.mark.parametrize("suffix", [".csv", ".zarr"])
def test_the_command_draws_any_result_file(suffix, command):
    irmm.scan("beta0", alpha="0:1:9", kappa=[0.1, 0.4], output=f"out{suffix}")
    assert command(f"plot out{suffix}")[0] == 0
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_papers_figures_come_with_their_data(command):
    assert command("figures paper")[0] == 0
    assert len(list(Path("paper").glob("*.pdf"))) == 4
    ratios = pd.read_csv("paper/temperature_ratios.csv").query("alpha == 0.8 and beta == 0.5")
    assert ratios["theta"].item() == pytest.approx(REFERENCE["hcs"][0]["expected"]["theta"])
    assert command("figures paper")[0] == 2


def test_every_material_is_drawn_and_named():
    names = ["glass", "steel", "acetate", "brass", "nylon", "chrome", "lead"]
    points = {"material": names, "alpha": np.linspace(0.3, 1, 7), "beta": np.zeros(7)}
    curves = irmm.plot(irmm.scan("relax", points=points, times=[0, 1], outputs="theta"))
    assert [line.get_label() for line in curves.axes[0].lines] == names
    dots = irmm.plot(irmm.scan("hcs", points=points, outputs="theta"))
    assert [label.get_text() for label in dots.axes[0].get_xticklabels()] == names
    thinned = irmm.plot(irmm.scan("relax", alpha="0:1:20", beta=0, times=[0, 1], outputs="theta"))
    assert "8 of 20" in thinned.get_suptitle()


def test_events_and_gaps_are_labelled():
    result = irmm.scan("overshoot", alpha=1, beta=1, theta=[0.1, 0.3], watch="a02")
    axes = irmm.plot(result, outputs="event_time").axes[0]
    assert "overshoot time" in axes.get_ylabel() and "(0)" in axes.get_xlabel()
    result["event_time"], result["status"] = result.event_time * np.nan, result.status + 9
    assert "beyond the range" in irmm.plot(result, outputs="event_time").axes[0].get_title("left")
