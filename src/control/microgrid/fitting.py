"""Fit a storage unit's losses and power limits to measurements."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from control.errors import ControlError
from control.microgrid.storage import ConversionLoss, PowerLimits

CANDIDATE_CORNERS = 40


def fit_conversion_loss(power: ArrayLike, energy: ArrayLike, hours: float) -> ConversionLoss:
    """The quadratic loss that best explains the stored energy, by least squares (Gholami and Pisano 2022, eq. 10).

    Steps with a missing value are skipped. The result holds all losses, so use it with efficiencies of 1 and no
    self-discharge.

    Parameters
    ----------
    power
        The mean of each step, positive when discharging.
    energy
        Before the first step and after each, in the unit of power times hours.
    hours
        The length of a step.
    """
    from scipy.optimize import lsq_linear

    power, energy = np.asarray(power, dtype=float), np.asarray(energy, dtype=float)
    if power.ndim != 1 or energy.shape != (len(power) + 1,) or not hours > 0:
        raise ControlError(
            "energy needs one value more than power, and hours must be positive; "
            f"got the shapes {energy.shape} and {power.shape}, and {hours} hours"
        )
    loss = -np.diff(energy) / hours - power
    power, loss = power[np.isfinite(loss)], loss[np.isfinite(loss)]
    if len(np.unique(power)) < 3:
        raise ControlError("a quadratic loss needs measurements at three or more different powers")
    scale = np.abs(power).max()
    fitted = lsq_linear(np.vander(power / scale, 3), loss, bounds=([0, -np.inf, 0], np.inf), method="bvls").x
    if abs(fitted[1] / scale) > 0.5:
        raise ControlError(
            "the energy does not follow the power: check that discharging is positive, the units, and hours"
        )
    return ConversionLoss(quadratic=fitted[0] / scale**2, linear=fitted[1] / scale, constant=fitted[2])


def fit_power_limits(
    energy: ArrayLike,
    upper: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    *,
    lines: int = 2,
    inside: bool = False,
) -> PowerLimits:
    """A convex polytope of a store's power limits, by least squares (Gomez Anccas et al. 2025, remark 1).

    Parameters
    ----------
    energy
        Levels of stored energy, in the unit of power times hours.
    upper, lower
        The measured limits of power at each. Charging is negative.
    lines
        The most lines on each side.
    inside
        Whether no line may pass a measured limit.
    """
    if lines < 1:
        raise ControlError(f"lines must be at least 1, but is {lines}")
    energy = np.asarray(energy, dtype=float)
    fitted = {}
    for name, side, measured in (("upper", 1, upper), ("lower", -1, lower)):
        if measured is not None:
            limit = side * np.asarray(measured, dtype=float)
            if energy.ndim != 1 or limit.shape != energy.shape:
                raise ControlError(
                    f"{name} needs one value for each energy; got the shapes {limit.shape} and {energy.shape}"
                )
            known = np.isfinite(energy + limit)
            if len(np.unique(energy[known])) < 2 or limit[known].min() < 0:
                sign = "positive" if side > 0 else "negative"
                raise ControlError(f"{name} needs limits at two or more energies, all {sign} or zero")
            found = _concave_lines(energy[known], limit[known], lines, inside)
            fitted[name] = tuple((side * slope, side * intercept) for slope, intercept in found)
    return PowerLimits(**fitted)


def _concave_lines(energy: np.ndarray, limit: np.ndarray, lines: int, inside: bool) -> list[tuple[float, float]]:
    """Add corners one at a time where each helps most, and then move each again."""
    low, span, height = energy.min(), np.ptp(energy), limit.max() or 1.0
    position, target = (energy - low) / span, limit / height

    def error(corners: list[float]) -> float:
        return _fit_heights(position, target, corners, inside)[1]

    def best_added(others: list[float], candidates: np.ndarray) -> list[float]:
        apart = [c for c in candidates.tolist() if all(abs(c - other) > 1e-6 for other in (0, 1, *others))]
        return min(([*others, corner] for corner in apart), key=error)

    coarse = np.linspace(0, 1, CANDIDATE_CORNERS + 1)
    corners: list[float] = []
    for _ in range(lines - 1):
        corners = best_added(corners, coarse)
    for reach in (0.5, 0.1, 0.02, 0.004):
        for _ in corners.copy():
            corners = best_added(corners[1:], np.clip(corners[0] + reach * (2 * coarse - 1), 0, 1))

    knots = [0.0, *sorted(corners), 1.0]
    heights = _fit_heights(position, target, corners, inside)[0]
    found: list[tuple[float, float]] = []
    for (left, at_left), (right, at_right) in pairwise(
        zip(low + span * np.array(knots), height * heights, strict=True)
    ):
        slope = float((at_right - at_left) / (right - left))
        if not found or abs(slope - found[-1][0]) > 1e-9 * height / span:
            found.append((slope, float(at_left - slope * left)))
    return found


def _fit_heights(
    position: np.ndarray, target: np.ndarray, corners: list[float], inside: bool
) -> tuple[np.ndarray, float]:
    """The heights, at both ends and each corner, of the nearest concave curve that is nowhere negative."""
    from scipy.optimize import LinearConstraint, minimize

    knots = np.array([0.0, *sorted(corners), 1.0])
    basis = np.column_stack([np.interp(position, knots, row) for row in np.eye(len(knots))])
    slopes = np.diff(np.eye(len(knots)), axis=0) / np.diff(knots)[:, None]
    constraints = [LinearConstraint(np.diff(slopes, axis=0), ub=0)] if corners else []
    constraints += [LinearConstraint(basis, ub=target)] if inside else []
    result = minimize(
        lambda heights: (
            np.mean((basis @ heights - target) ** 2),
            2 * basis.T @ (basis @ heights - target) / len(target),
        ),
        np.zeros(len(knots)),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * len(knots),
        constraints=constraints,
        options={"ftol": 1e-14},
    )
    return result.x, float(result.fun)
