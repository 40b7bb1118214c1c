"""A ray tracer that shares nothing with the package."""

import numpy as np
from scipy.stats import qmc


def order(semi_angle):
    return -np.log(2) / np.log(np.cos(np.radians(semi_angle)))


def unit(vectors):
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def launch(size, start, axes, cos, turn):
    """Where rays land, and the inward normal there."""
    w = unit(np.array(axes, float))
    u = unit(np.cross(w, [0.3, 0.5, 0.8]))
    cos, turn = cos[:, None], 2 * np.pi * turn[:, None]
    ray = cos * w + np.sqrt(1 - cos**2) * (np.cos(turn) * u + np.sin(turn) * np.cross(w, u))
    reach = np.where(ray > 0, size - start, -start) / ray
    normal = -np.eye(3)[reach.argmin(1)] * np.sign(ray)
    return start + reach.min(1, keepdims=True) * ray, normal


def reflectance(room, normal):
    rho = room.reflectance
    return np.select([normal[:, 2] > 0, normal[:, 2] < 0], [rho.floor, rho.ceiling], rho.walls)


def spread(size, devices, m, view, at, normal):
    """The share of an LED's light, or of a detector's view, for each square metre at `at`."""
    ray = at - just_inside(size, devices)
    far = np.linalg.norm(ray, axis=1)
    cos = (ray @ unit(devices.directions) / far).clip(0)
    pattern = (m + 1) / (2 * np.pi) * cos**m * (cos >= np.cos(view)) / np.sin(view) ** 2
    return pattern * -np.vecdot(ray, normal) / far**3


def just_inside(size, devices):
    return np.clip(devices.positions[0], 1e-6 * size, (1 - 1e-6) * size)


def bounces(room, count, free=lambda start, end: 1):
    """The gain of a room's one link by each bounce. `free` says which legs are open."""
    size, m = room.size, order(room.leds.semi_angle)
    view, eye = np.radians(room.detectors.field_of_view), just_inside(size, room.detectors)
    draws = qmc.Sobol(2 * room.reflections, seed=0).random(count).T
    start, axes, weight, gains = just_inside(size, room.leds), room.leds.directions, 1, []
    for k in range(room.reflections):
        at, axes = launch(
            size, start, axes, draws[2 * k] ** (1 / (2 if k else m + 1)), draws[2 * k + 1]
        )
        weight = weight * reflectance(room, axes) * free(start, at)
        gains.append(
            np.mean(weight * spread(size, room.detectors, 1, view, at, axes) * free(at, eye))
        )
        start = at.clip(1e-9, size - 1e-9)
    return np.array(gains) * room.detectors.area * np.sin(view) ** 2


def one_bounce(room, count):
    """The gain by one bounce, with rays from both ends, as either alone can miss a small spot."""
    size, view = room.size, np.radians(room.detectors.field_of_view)
    ends = (room.leds, order(room.leds.semi_angle), np.pi / 2), (room.detectors, 1, view)
    (u, turn), gain = qmc.Sobol(2, seed=0).random(count).T, 0
    for devices, m, edge in ends:
        cos = (1 - u * np.sin(edge) ** 2) ** (1 / (m + 1))
        at, normal = launch(size, just_inside(size, devices), devices.directions, cos, turn)
        sent, seen = (spread(size, *end, at, normal) for end in ends)
        gain += np.mean(reflectance(room, normal) * sent * seen / (sent + seen))
    return gain * room.detectors.area * np.sin(view) ** 2
