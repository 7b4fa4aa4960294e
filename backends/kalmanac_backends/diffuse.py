"""The exact diffuse start, for every filter form (de Jong 1991).

The initial state is its mean plus `diffuse @ effects`, with a flat prior on the effects. A filter carries
the response to each effect as an extra column of its mean, so each innovation is one row of a weighted
least-squares problem for the effects. The *evidence* is that problem in triangular form, (..., d, d + 1):
its diagonal holds the pivots D, the cells to the right the rows of the unit triangle U (information
U'DU) and then of the right-hand side. A zero pivot is a direction that the data leave open.
"""

import numpy as np

from kalmanac_backends.devices import HOST, Device
from kalmanac_backends.linalg import diagonal, embed, identity, join, reciprocal
from kalmanac_backends.system import Array


def absorb(device: Device, evidence: Array, rows: Array, weights: Array) -> tuple[Array, Array]:
    """Add weighted rows [responses | innovation]; return the evidence and the unexplained squares."""
    xp, d = device.xp, evidence.shape[-2]
    rows = join(device, [_unit_rows(device, evidence), rows], -2)
    weights = join(device, [diagonal(evidence)[..., None], weights[..., None]], -2)
    result = xp.zeros((*rows.shape[:-2], d, rows.shape[-1]), dtype=rows.dtype)
    for i in range(d):  # modified Gram-Schmidt
        products = ((weights * rows[..., i : i + 1]).mT @ rows[..., i:])[..., 0, :]
        pivot = products[..., 0] * (xp.abs(products[..., 0]) > float(np.finfo(rows.dtype).eps) ** (4 / 3))
        result[..., i, i] = pivot
        result[..., i, i + 1 :] = products[..., 1:] * reciprocal(device, pivot)[..., None]
        rows[..., i + 1 :] -= rows[..., i : i + 1] * result[..., i : i + 1, i + 1 :]
    return result, (weights[..., 0] * rows[..., d] ** 2).sum(axis=-1)


def settled(evidence: Array) -> Array:
    """Host evidence without the pivots that only rounding made."""
    nothing = np.zeros((0, evidence.shape[-1]))
    return absorb(HOST, evidence, nothing, nothing[:, 0])[0]


def posterior(device: Device, evidence: Array) -> Array:
    """The square map from [mean | responses] to [posterior mean | independent errors].

    A direction that the data leave open is held at zero.
    """
    xp, (d, columns) = device.xp, evidence.shape[-2:]
    inverse = device.invert_lower(_unit_rows(device, evidence)[..., :d].mT).mT
    deviations = xp.sqrt(xp.abs(reciprocal(device, diagonal(evidence))))
    effects = join(device, [-inverse @ evidence[..., d:], inverse * deviations[..., None, :]], -1)
    return join(device, [identity(device, columns, evidence)[:1], effects], -2)


def is_vague(effects: Array) -> Array:
    """Whether a `posterior` leaves some effect so uncertain that a covariance which holds it loses half its digits."""
    variances = np.square(effects[..., 1:]).sum(axis=-1)
    return variances.max(axis=-1, initial=0.0) > np.finfo(effects.dtype).eps ** -0.5


def open_directions(evidence: Array, scale: Array) -> Array:
    """(..., d, d): for each zero pivot a direction of the effects that no data see; other columns are 0."""
    d = evidence.shape[-2]
    directions = HOST.invert_lower(_unit_rows(HOST, evidence)[..., :d].mT).mT
    directions = directions * (diagonal(evidence) == 0)[..., None, :]
    largest = np.abs(directions).max(axis=-2, keepdims=True)
    directions = directions * (np.abs(directions) > np.finfo(evidence.dtype).eps ** 0.5 * largest)
    return scale[..., :, None] * directions / scale[..., None, :]


def log_volume(evidence: Array, scale: Array) -> tuple[Array, Array]:
    """The log pseudo-determinant of the information about the unscaled effects, and its rank."""
    pivots = diagonal(evidence)
    if np.count_nonzero(pivots) == pivots.size:
        return np.add.reduce(np.log(np.abs(pivots) / (scale * scale)), -1), np.array(pivots.shape[-1:]).repeat(
            len(pivots)
        )
    known = pivots != 0
    with np.errstate(all="ignore"):
        triangle = np.linalg.qr(join(HOST, [open_directions(evidence, scale), embed(HOST, known * 1.0)], -2), mode="r")
        volume = np.log(np.where(known, np.abs(pivots) / scale**2, 1.0) * diagonal(triangle) ** 2)
    return volume.sum(axis=-1), known.sum(axis=-1)


def _unit_rows(device: Device, evidence: Array) -> Array:
    on_diagonal = device.xp.eye(*evidence.shape[-2:], dtype=bool)
    return device.xp.where(on_diagonal, 1, evidence)
