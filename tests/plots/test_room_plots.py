import numpy as np
import pytest
from matplotlib.figure import Figure

import jtod
from jtod import InputError, plots, rooms

ROOM = jtod.Room(
    size=[4, 3, 3],
    leds={"positions": [[1, 1, 3], [3, 2, 3]], "semi_angle": 60},
    detectors={"positions": [[1, 2, 1], [3, 1, 0.5]], "area": [1e-4, 2e-4], "tilt": [0, 25]},
)
NOISE = {"thermal_variance": 1e-13, "shot_factor": 2e4, "responsivity": 0.5, "total_power": 10}
BLOCKERS = {
    "people": {"positions": [[2, 1.5]], "radius": 0.25},
    "furniture": {"positions": [[3.5, 0.5], [1, 2.5]], "size": [0.6, 0.4, 2]},
}


@pytest.fixture(scope="module")
def design():
    return jtod.solve(jtod.Scenario(room=ROOM.replace(**BLOCKERS), **NOISE), starts=1)


def test_power_and_snr_have_closed_forms():
    scenario = jtod.Scenario(room=ROOM, link="downlink", weights=[1, 2], **NOISE)
    P, b = np.array([[1, -0.2], [0.3, 0.9]]), np.array([4.0, 6])
    x, y, power = rooms.received_power(jtod.Design(scenario, P, b), spacing=0.05)
    assert power.shape == (61, 81)
    squared = (x[:, None] - [1, 3]) ** 2 + (y[:, None, None] - [1, 2]) ** 2 + 4
    h = 1e-4 / np.pi * 4 / squared**2
    np.testing.assert_allclose(power, h @ b)
    expected = 5 * ((0.5 * h @ P) ** 2).sum(-1) / (1e-13 * (1 + 2e4 * 0.5 * h @ b))
    np.testing.assert_allclose(
        rooms.snr(jtod.Design(scenario, P, b), spacing=0.05).values, expected
    )


def test_a_map_gives_a_detector_its_own_figures_at_its_own_place():
    room = ROOM.replace(reflections=2, reflectance=0.6, **BLOCKERS)
    s = jtod.Scenario(room=room, crosstalk=0.1, **NOISE)
    d = jtod.solve(s, "zf")
    power, ratio = (
        f(d, detector=1, spacing=1).values[1, 3] for f in (rooms.received_power, rooms.snr)
    )
    assert power == pytest.approx(np.tile(s.gains[1], 3) @ d.offset, rel=0.01)
    H = s.channel[1::2]
    by_color = 5 * ((H @ d.precoder) ** 2).sum(1) / (1e-13 * (1 + 2e4 * H @ d.offset))
    assert ratio == pytest.approx(by_color.sum(), rel=0.02)


def test_maps_are_drawn_in_decibels_with_the_dark_masked(design):
    for name, unit in (("received_power", 1e-3), ("snr", 1)):
        values = getattr(rooms, name)(design, detector=1).values
        drawn = getattr(plots, name)(design, Figure().subplots(), detector=1).collections[0]
        assert 0 < drawn.get_array().mask.sum() == (values == 0).sum()
        np.testing.assert_allclose(unit * (10 ** (drawn.get_array() / 10)).filled(0), values)


def test_the_plan_shows_everything_in_its_place(design):
    for source in (design, design.scenario, design.scenario.room):
        ax = plots.floor_plan(source, Figure().subplots())
        leds, detectors, arrows = ax.collections
        np.testing.assert_array_equal(leds.get_offsets(), [[1, 1], [3, 2]])
        np.testing.assert_array_equal(detectors.get_offsets(), [[1, 2], [3, 1]])
        assert arrows.get_offsets().tolist() == [[3, 1]]
        assert arrows.U[0] > 0 == arrows.V[0]
        np.testing.assert_allclose(ax.patches[0].get_bbox().extents, [3.2, 0.3, 3.8, 0.7])
        assert (*ax.patches[2].center, ax.patches[2].width) == (2, 1.5, 0.5)
        labels = [text.get_text() for text in ax.get_legend().get_texts()]
        assert labels == ["LEDs", "detectors", "furniture", "people"]


def test_what_cannot_be_mapped_is_refused(design, case5):
    roomless = jtod.solve(case5, "zf")
    for function in (plots.floor_plan, plots.snr, plots.received_power, plots.illuminance):
        with pytest.raises(InputError, match="needs a room"):
            function(roomless)
    with pytest.raises(InputError, match=r"needs a jtod\.Design"):
        rooms.snr(design.scenario)
    with pytest.raises(InputError, match="detector must be at least 0 and at most 1"):
        rooms.snr(design, detector=2)
    with pytest.raises(InputError, match="wider spacing"):
        rooms.received_power(design, spacing=1e-3)
