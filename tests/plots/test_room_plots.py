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


def faces(**keys):
    detectors = {"positions": [[1.13, 2.07, 1], [3, 0.9, 0.8]], "area": 1e-4, "tilt": [0, 25]}
    room = ROOM.replace(detectors=detectors | {"faces": 3, "face_tilt": 30})
    return jtod.Scenario(**{"room": room, "link": "downlink"} | NOISE | keys)


def random_design(s):
    P = np.random.default_rng(0).normal(size=(s.emitter_count, s.stream_count))
    return jtod.Design(s, P, np.linspace(4, 6, s.emitter_count))


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"access": "noma"},
        {"access": "rate-splitting", "noise_streams": 1},
        {"access": "tdma"},
        {"access": "noma", "cancellation_residual": 0.05},
        {"crosstalk": 0.1},
        {"room": faces().room.replace(reflections=1, reflectance=0.6, **BLOCKERS)},
        {"room": ROOM, "crosstalk": 0.1},
        {"room": ROOM, "link": "p2p"},
    ],
)
def test_a_user_has_the_designs_sinr_at_its_own_position(keys):
    s = faces(**keys)
    d, positions = random_design(s), s.room.detectors.positions
    for user, stream, _ in s.decodings:
        own = positions[user % 2] if s.link == "downlink" else positions.mean(0)
        x, y, values = rooms.sinr(d, user=user, stream=stream, spacing=2)
        assert values[np.isclose(y, own[1]), np.isclose(x, own[0])] == pytest.approx(d.sinr[stream])


def test_a_whole_receiver_agrees_with_the_formulas_away_from_its_position():
    s = faces(crosstalk=0.1, snr_gap=2)
    d = random_design(s)
    there = s.room.detectors.replace(positions=[[1.13, 2.07, 1], [2, 1, 0.8]])
    moved = s.replace(room=s.room.replace(detectors=there))
    H = moved.channel.reshape(3, 6, 6)[:, 3:].reshape(9, 6)
    A, noise = H @ d.precoder, 1e-13 * (1 + 2e4 * H @ d.offset)
    sinr = []
    for j in (3, 4, 5):
        others = np.delete(A, j, 1)
        sinr.append(5 * A[:, j] @ np.linalg.solve(5 * others @ others.T + np.diag(noise), A[:, j]))
    expected = {
        rooms.sinr: 2 * (np.prod(1 + np.array(sinr) / 2) ** (1 / 3) - 1),
        rooms.snr: 5 * (A**2).sum(1) @ (1 / noise),
        rooms.received_power: np.tile(moved.gains[3:].sum(0), 3) @ d.offset,
    }
    for function, value in expected.items():
        x, y, values = function(d, user=1, spacing=1)
        assert values[y == 1, x == 2] == pytest.approx(value)


def test_a_receiver_that_would_cross_a_wall_has_no_value():
    x, y, values = rooms.sinr(random_design(faces(room=ROOM, link="p2p")), spacing=0.5)
    fits = (abs(x - 2) <= 1) & (abs(y[:, None] - 1.5) <= 1)
    np.testing.assert_array_equal(np.isfinite(values), fits)


def test_dark_areas_are_told_apart():
    room = ROOM.replace(
        detectors={"positions": [[1, 1, 1]], "area": 1e-4, "field_of_view": 40},
        people={"positions": [[3, 2.5]]},
    )
    d = jtod.Design(faces(room=room), [[1], [-1]], [5, 5])
    peak = 10 * np.log10(d.sinr[0])
    (ax,) = plots.coverage(d, Figure().subplots(), spacing=0.5, limits=(peak - 1, peak))
    legend, dark = ax.get_legend(), ax.collections[1]
    colors = dict(zip([t.get_text() for t in legend.texts], legend.legend_handles, strict=True))
    places = {
        "no light in field of view": (0, 3),
        "shadow of a blocker": (3, 2.5),
        "null of the precoder": (2, 1.5),
        "below the colour scale": (0, 1),
    }
    for label, (x, y) in places.items():
        drawn = dark.to_rgba(dark.get_array())[int(2 * y), int(2 * x)]
        assert tuple(drawn) == pytest.approx(colors[label].get_facecolor())
    assert dark.get_array().mask[2, 2]


def test_a_blocker_that_hides_only_the_sending_led_casts_a_shadow():
    room = ROOM.replace(
        detectors={"positions": [[1, 1, 1]], "area": 1e-4}, people={"positions": [[2.6, 1.8]]}
    )
    d = jtod.Design(faces(room=room), [[1], [0]], [5, 5])
    (ax,) = plots.coverage(d, Figure().subplots(), spacing=1)
    assert ax.collections[0].get_array().mask[2, 3]  # under the other LED
    labels = {text.get_text() for text in ax.get_legend().texts}
    assert "shadow of a blocker" in labels
    assert "null of the precoder" not in labels


def test_compared_maps_share_a_colour_scale():
    designs = {"dim": random_design(faces(thermal_variance=1e-9)), "bright": random_design(faces())}
    figure = Figure()
    panels = plots.coverage(designs, figure.subplots(2, 2), spacing=1)
    (limits,) = {ax.collections[0].get_clim() for ax in panels}
    assert (len(figure.axes), panels[2].get_title()) == (5, "bright, user 1")
    plots.coverage(designs["dim"], figure.subplots(1, 2), spacing=1)
    assert len(figure.legends) == 1
    lit = random_design(faces(room=ROOM.replace(efficacy=300)))
    for plot in (plots.snr, plots.received_power, plots.illuminance):
        assert plot(lit, Figure().subplots(), limits=limits).collections[0].get_clim() == limits


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"users": [2]}, "user must be at least 0 and at most 1"),
        ({"users": []}, "at least one"),
        ({"stream": 1}, r"user 0 decodes the streams \[0\]"),
        ({"stream": 0, "metric": "snr"}, "stream is for"),
        ({"metric": "lux"}, "metric must be"),
        ({"limits": (3, 1)}, "rising order"),
        ({"users": [0]}, "axes for each of the 1 maps"),
    ],
)
def test_coverage_names_a_bad_argument(keys, message):
    with pytest.raises(InputError, match=message):
        plots.coverage(random_design(faces()), Figure().subplots(2), spacing=2, **keys)
