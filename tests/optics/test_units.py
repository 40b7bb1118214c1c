import numpy as np
import pytest

import jtod
from jtod import InputError, InputWarning

pytestmark = pytest.mark.filterwarnings("error::jtod.InputWarning")


def room(semi_angle=60, size=(5, 5, 3), **detectors):
    leds = {"positions": [[2, 2, 3]], "semi_angle": semi_angle}
    positions = [[x, 1, 1] for x in range(4)]
    return jtod.Room(
        size=size, leds=leds, detectors={"positions": positions, "area": 1e-4} | detectors
    )


@pytest.mark.parametrize(
    "keys",
    [
        {"area": 100},
        {"area": [1e-4, 1e-4, 0.07, 1e-4]},
        {"size": [500, 500, 300]},
        {"semi_angle": 0.7},
        {"field_of_view": np.pi / 2},
        {"tilt": 0.52},
        {"tilt": [0.13, 0.921, 0.4, 0.77]},
        {"azimuth": np.radians([0, 90, 180, 270])},
        {"face_tilt": 0.7854, "faces": 3},
    ],
)
def test_another_unit_is_noticed_once(keys):
    with pytest.warns(InputWarning, match=f"^{next(iter(keys))} ") as caught:
        room(**keys).replace(work_plane=1).replace(lux_margin=0.1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("key", ["tilt", "tilt_spread", "azimuth_spread"])
def test_a_spread_in_radians_is_noticed(key):
    with pytest.warns(InputWarning, match=f"^{key} .* write 7.78"):
        jtod.Sampling(count=5, **{key: np.radians(7.78)})


def test_small_angles_in_degrees_are_ordinary():
    for angle in (0, 0.1, 0.5, 1, 1.5, 2.5, *np.linspace(0, 30, 24)):
        assert room(tilt=angle).detectors.tilt == angle
        assert jtod.Sampling(count=5, tilt_spread=angle).tilt_spread == angle
    assert room(0.5, field_of_view=5, tilt=[0.13, 0.92, 0.4, 0.77], azimuth=100).gains.size == 4


def test_a_room_without_light_names_the_likely_cause():
    with pytest.warns(InputWarning, match="write 60"):
        dark = room(np.radians(60))
    with pytest.raises(InputError, match="semi_angle is in degrees"):
        jtod.Scenario(room=dark, thermal_variance=1e-13, offset=5)
