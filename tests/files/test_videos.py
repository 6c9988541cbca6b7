"""Tracks of grains whose velocities are drawn afresh at random times, as a camera sees them."""

import logging

import numpy as np
import pandas as pd
import pytest

import irmm_jax as irmm

GRAINS, FRAMES, SUBSTEPS = 400, 40, 10
SPEED, SPIN = 0.2, 0.4  # root mean squares of a component, per frame


def tracks(rate=0.0, noise=0.0, spin=SPIN):
    """Return a table of tracks, and the true mean squares of the velocities and the spins."""
    rng = np.random.default_rng(0)
    sizes, shape = np.array([SPEED, SPEED, spin]), (GRAINS, 3)
    place, velocity = rng.random(shape) * [99, 99, 6], sizes * rng.normal(size=shape)
    rows, squares = [], []
    for frame in range(FRAMES):
        seen = place + noise * rng.normal(size=shape) * [1, 1, 2]
        rows.append(np.c_[range(GRAINS), [frame] * GRAINS, seen])
        for _ in range(SUBSTEPS):
            place = place + velocity / SUBSTEPS
            squares.append(np.r_[velocity[:, :2].var(0, ddof=1), np.mean(velocity[:, 2] ** 2)])
            hit = rng.random((GRAINS, 1)) < rate / SUBSTEPS
            velocity = np.where(hit, sizes * rng.normal(size=shape), velocity)
    table = pd.DataFrame(np.vstack(rows), columns=["particle", "frame", "x", "y", "angle"])
    x, y, turn = np.mean(squares, 0)
    return table, np.array([(x + y) / 2, turn])


@pytest.fixture
def measure(tmp_path, caplog):
    caplog.set_level(logging.INFO, "irmm_jax")

    def temperatures(table, **options):
        table.to_csv(tmp_path / "tracks.csv", **{"index": False} | options)
        result = irmm.measure(tmp_path / "tracks.csv", 0.25, diameter=4)  # so that I = 1
        return np.array([result.temp_trans.mean(), result.temp_rot.mean()])

    return temperatures


def folded(table, period=2 * np.pi, unit=1.0):
    return table.assign(angle=table.angle % period * unit)


@pytest.mark.parametrize(("rate", "noise"), [(0.15, 0), (0.05, 0.06), (0.15, 0.05)])
def test_noise_and_collisions_are_taken_out_and_reported(rate, noise, measure, caplog):
    table, truth = tracks(rate, noise)
    np.testing.assert_allclose(measure(folded(table)), truth, rtol=0.02)
    assert float(caplog.text.split("noise of ")[1].split()[0]) == pytest.approx(noise, abs=0.015)
    assert "WARNING" not in caplog.text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rate": 0.7}, "too slow for its collisions"),
        ({"spin": 2.0}, "too slow for its spins"),
        ({"noise": 0.15}, "of a step's mean square"),
        ({"noise": 0.12}, "3.0% of a diameter"),
    ],
)
def test_a_worse_video_gets_a_warning_that_names_the_cause(options, cause, measure, caplog):
    measure(folded(tracks(**options)[0]))
    assert cause in caplog.text


def test_every_convention_for_angles(measure):
    table, truth = tracks()
    for angles in (table, folded(table, unit=180 / np.pi), folded(table, np.pi)):
        np.testing.assert_allclose(measure(angles), truth, rtol=1e-3)
    table, truth = tracks(spin=4.0)
    np.testing.assert_allclose(measure(table), truth, rtol=1e-3)


def test_a_mislink_and_a_split_track_are_left_out(measure, caplog):
    table, truth = tracks()
    table.loc[(table.particle == 7) & (table.frame == 3), "x"] += 50
    twice = table.query("particle == 9 and frame > 20").assign(x=0.0)
    np.testing.assert_allclose(measure(pd.concat([table, twice])), truth, rtol=0.01)
    assert "left out: grain 7." in caplog.text
    assert "grain 9 is twice" in caplog.text


def test_a_repeated_frame_is_named(measure):
    table, _ = tracks()
    table.loc[table.frame == 3, ["x", "y"]] = table.loc[table.frame == 2, ["x", "y"]].to_numpy()
    with pytest.raises(ValueError, match="frame 3 repeats frame 2"):
        measure(table)


def test_the_frame_may_be_saved_twice_if_it_is_the_same(measure):
    table, truth = tracks()
    indexed = table.set_index("frame", drop=False)
    np.testing.assert_allclose(measure(indexed, index=True), truth, rtol=1e-3)
    with pytest.raises(ValueError, match="differ"):
        measure(indexed.assign(frame=0), index=True)


def test_the_result_keeps_the_mass_and_the_diameter(tmp_path):
    tracks()[0].to_csv(tmp_path / "tracks.csv")
    result = irmm.measure(tmp_path / "tracks.csv", diameter=4, mass=3)
    assert (result.diameter, result.mass) == (4, 3)


def test_an_empty_column_of_angles_is_named(measure):
    with pytest.raises(ValueError, match="angles is empty"):
        measure(tracks()[0].assign(angle=np.nan))
