"""The names and units that figures give to a scenario's keys and a sweep's columns."""

from typing import NamedTuple

from jtod.model.metrics.goals import GOALS, rate
from jtod.model.scenario import Scenario
from jtod.plots.common import as_typed

BITS = "bit/symbol"
FRESH = "on fresh samples"
RATES = {
    "rate": "sum rate",
    "min_rate": "lowest rate",
    "fresh_rate": f"sum rate {FRESH}",
    "fresh_min_rate": f"lowest rate {FRESH}",
}
ERROR_RATES = {
    "ser": "symbol error rate",
    "simulated_ser": "simulated symbol error rate",
    "simulated_ber": "simulated bit error rate",
}
LOWER_IS_BETTER = ERROR_RATES | {
    "mse": "sum MSE",
    "fresh_mse": f"sum MSE {FRESH}",
    "worst_case_mse": "worst-case sum MSE",
    "dimming_level": "dimming level",
    "dead_streams": "dead streams",
    "convex_solves": "convex solves",
}
# With samples of the channel, these columns are made of means over them.
SAMPLE_MEANS = {
    *RATES,
    *ERROR_RATES,
    *("simulated_ser_low", "simulated_ser_high"),
    *("mse", "fresh_mse", "worst_case_mse", "objective", "fresh_objective"),
}

# Each unit, with the parts of a nested key that have it.
_FIXED_UNITS = {
    "°": ("semi_angle", "field_of_view", "tilt", "azimuth", "face_tilt", "tilt_spread"),
    "m": (
        "patch_size",
        "work_plane",
        "lux_spacing",
        "lux_margin",
        "radius",
        "height",
        "elevation",
        "separation",
        "position_spread",
    ),
    "m²": ("area",),
    "K": ("temperature",),
    "nm": ("widths",),
    "lm/W": ("efficacy",),
    "lx": ("min_illuminance",),
    BITS: ("min_rate",),
}
# These apply only with a room. Gains given as numbers may be in any consistent units.
_ROOM_UNITS = {
    "W": ("total_power", "offset", "led_floor", "led_peak", "offset_bounds", "fixed_offset"),
    "W²": ("electrical_power",),
    "A/W": ("responsivity",),
    "A²": ("thermal_variance",),
    "1/A": ("shot_factor",),
}
# The keys whose words alone would not say what the values are.
_KEY_NAMES = {
    "cancellation_residual": "cancellation residual (share of power)",
    "time_shares": "users' time shares",
    "samples.tilt": "mean tilt",
    "samples.tilt_spread": "tilt spread",
}
_ARBITRARY = "a.u."
_SPELLINGS = {"leds": "LED", "led": "LED", "mse": "MSE", "sinr": "SINR", "snr": "SNR", "pam": "PAM"}


class Quantity(NamedTuple):
    """A name with its unit, which is empty for a pure number. `str` gives an axis label."""

    name: str
    unit: str = ""

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})" if self.unit else self.name

    def amount(self, value: object) -> str:
        """A value with the unit."""
        if not self.unit or self.unit == _ARBITRARY:
            return str(value)
        return f"{value}°" if self.unit == "°" else f"{value} {self.unit}"


def of_key(key: str, in_room: bool) -> Quantity:
    """The quantity of a scenario's key, such as "room.leds.semi_angle"."""
    parts = key.removeprefix("room.").removeprefix("constraints.").split(".")
    parts = [{"peak": "led_peak", "floor": "led_floor"}.get(parts[0], parts[0]), *parts[1:]]
    name = _KEY_NAMES.get(key) or as_typed(_spelled(" ".join(parts)))
    for unit, keys in (_FIXED_UNITS | _ROOM_UNITS).items():
        if set(keys) & set(parts):
            return Quantity(name, unit if in_room or unit in _FIXED_UNITS else _ARBITRARY)
    return Quantity(name)


def of_column(column: str) -> Quantity:
    """The quantity of a sweep's result. A user's own metric keeps its name."""
    if column in RATES:
        return Quantity(RATES[column], BITS)
    return Quantity(LOWER_IS_BETTER.get(column, as_typed(column)))


def of_outage(rate: float, has_samples: bool) -> Quantity:
    """The quantity of a sweep's outage below this rate."""
    counted = "user-sample pairs" if has_samples else "users"
    return Quantity(f"outage: share of {counted}\nwith a rate below {rate:g} {BITS}")


def of_goal(scenario: Scenario) -> Quantity:
    """The quantity of a scenario's objective."""
    name = "dimming level" if scenario.goal == "dimming" else _spelled(scenario.goal)
    weighted = "" if scenario.weights is None else "weighted "
    return Quantity(weighted + name, BITS if GOALS[scenario.goal].score is rate else "")


def physical(name: str, unit: str, scenario: Scenario) -> str:
    """The label of a power or a current, which has its SI `unit` only in a room."""
    return str(Quantity(name, _ARBITRARY if scenario.room is None else unit))


def _spelled(name: str) -> str:
    words = name.replace("_", " ").split(" ")
    return " ".join(_SPELLINGS.get(word, word) for word in words)
