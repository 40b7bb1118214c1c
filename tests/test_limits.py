import io
import zipfile

import numpy as np
import pytest
import truth

import jtod
from jtod import InputError, limits


def test_a_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "h.csv").open("wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 100 MB"):
        jtod.read_channel(tmp_path / "h.csv")


def test_a_small_file_that_claims_a_huge_array_is_refused(tmp_path):
    header = io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
    np.lib.format.write_array_header_1_0(header, claim)
    with zipfile.ZipFile(tmp_path / "h.npz", "w") as archive:
        archive.writestr("H.npy", header.getvalue())
    with pytest.raises(InputError, match="once unpacked"):
        jtod.read_channel(tmp_path / "h.npz")


def test_a_matrix_is_refused_before_it_is_copied():
    with pytest.raises(InputError, match="limit is 2048"):
        truth.random_scenario(0, gains=np.broadcast_to(1.0, (10**6, 10**6)))
    with pytest.raises(InputError, match="the channel is 3 x 3000"):
        truth.random_scenario(0, shape=(1, 1000), crosstalk=0)


def test_too_many_patches_are_refused():
    with pytest.raises(InputError, match="patches; the limit is 10000"):
        jtod.load("office").room.replace(patch_size=1e-4)


def test_a_convex_problem_too_large_for_memory_is_refused():
    with pytest.raises(InputError, match=r"the convex step would need about .* GB"):
        jtod.solve(truth.random_scenario(0, shape=(300, 300)), "alternating")
    large = truth.random_scenario(0, "downlink", (30, 200), uncertainty=0.1)
    with pytest.raises(InputError, match="the robust SDP would need"):
        jtod.formulations.accelerated_step(large)


@pytest.mark.parametrize("method", ["auto", "alternating", "paper-sdp"])
def test_an_oversize_sdp_is_refused_before_any_search(method, monkeypatch):
    monkeypatch.delattr("jtod.search.fixed_dimming.Multistart")
    with pytest.raises(InputError, match="the robust SDP would need"):
        jtod.solve(truth.random_scenario(0, "downlink", (20, 100), uncertainty=0.1), method)


def test_a_robust_design_that_newtons_method_can_check_needs_no_room_for_the_sdp(monkeypatch):
    s = truth.random_scenario(0, "downlink", (4, 12), uncertainty=0.05)
    expected = jtod.solve(s).objective
    monkeypatch.setattr("jtod.limits.PROBLEM_BYTES", 1e6)
    with pytest.raises(InputError, match="the robust SDP would need"):
        jtod.solve(s, "alternating")
    assert jtod.solve(s).objective == pytest.approx(expected, rel=1e-4)


def test_100_rgb_leds_are_within_every_limit():
    s = truth.random_scenario(0, gains=np.eye(100) + 0.2 * np.eye(100, k=1), crosstalk=0.05)
    s = s.replace(total_power=1500)
    d = jtod.solve(s, starts=1)
    truth.check(d)
    assert d.mse < 0.8 * jtod.solve(s, "zf").mse
