"""One measurement update in each filter form. Arrays have any leading axes, which broadcast.

A state is its `columns` (m, K), the mean and the diffuse responses, and its `spread` (m, m): the
covariance, or a root of it.
"""

from collections.abc import Callable
from typing import NamedTuple

from kalmanac_backends import linalg
from kalmanac_backends.devices import Device
from kalmanac_backends.linalg import diagonal, join, reciprocal, symmetric
from kalmanac_backends.system import Array, Failure

_JOSEPH_BELOW = 1e-3


class Observation(NamedTuple):
    """One step's values. A missing one has zero design and data, and independent unit noise."""

    design: Array  # (n, m)
    noise: Array  # (n, n), or (n,) if `diagonal`
    diagonal: bool
    data: Array  # (n, K), less the intercept; zero in the columns of the diffuse responses
    seen: Array  # (n,) 1 or 0

    def noise_matrix(self, device: Device) -> Array:
        """The noise covariance in full."""
        return linalg.embed(device, self.noise) if self.diagonal else self.noise

    def without(self, device: Device, keep: Array) -> "Observation":
        """The same with every value missing that `keep` (n,) is 0 for."""
        if self.diagonal:
            noise = self.noise * keep + (1 - keep)
        else:
            noise = self.noise * keep[..., None] * keep[..., None, :] + linalg.embed(device, 1 - keep)
        column = keep[..., None]
        return Observation(self.design * column, noise, self.diagonal, self.data * column, self.seen * keep)


class Gain(NamedTuple):
    """What the smoother needs of an update, with v the innovations and F their covariance."""

    observation: Observation
    weighted: Array  # F^-1 v
    gain: Array  # P Z' F^-1
    precision: Array  # F^-1, or its diagonal if `weighted_design` is given and the noise is diagonal
    weighted_design: Array | None = None  # F^-1 Z, from forms that never build an n x n matrix


class Update(NamedTuple):
    """The state after a step's values, and their part of the likelihood."""

    columns: Array
    spread: Array
    rows: Array  # (q, K): independent innovations ...
    weights: Array  # (q,): ... and their precisions
    variances: Array  # (n,) of each value given those before it; 0 if it tells nothing
    logdet: Array
    failure: Array
    gain: Callable[[], Gain]
    shift: Array = None  # root forms: standard errors before = shift + rotation @ standard errors after
    rotation: Array = None


def sequential(device: Device, columns: Array, cov: Array, observation: Observation) -> Update:
    """One value at a time, after decorrelating the noise. Serves any singular model."""
    xp, prior, prior_cov, tolerance = device.xp, columns, cov, linalg.rounding(cov.dtype)
    design, noise, data = observation.design, observation.noise, observation.data
    if not observation.diagonal:
        lower, noise = linalg.ldl(device, noise)
        inverse, noise = device.invert_lower(lower), xp.maximum(noise, 0)
        design, data = inverse @ design, inverse @ data
        design = design * (xp.abs(design) > tolerance * xp.abs(observation.design))
    sizes = (xp.abs(observation.data) + xp.abs(observation.design) @ xp.abs(columns))[..., 0]
    rows, variances, impossible = [], [], False
    for i in range(design.shape[-2]):
        z, h = design[..., i : i + 1, :], noise[..., i : i + 1, None]
        innovation, cross = data[..., i : i + 1, :] - z @ columns, cov @ z.mT
        signal, before = z @ cross, diagonal(cov)
        known = (h == 0) & (signal <= tolerance * ((z * z) @ before[..., None]))
        variance = xp.where(known, 0, signal + h)
        gain = cross * reciprocal(device, variance)
        columns, cov = columns + gain @ innovation, cov - gain @ cross.mT
        cov = symmetric(cov - gain @ (z @ cov - h * gain.mT))  # Joseph's form
        cov = zero_known_states(device, cov, before * (h[..., 0] == 0))
        differs = xp.abs(innovation[..., 0, 0]) > (tolerance / 256) ** 0.5 * sizes[..., i]
        impossible = impossible | (known[..., 0, 0] & differs)
        rows.append(innovation)
        variances.append(variance)
    variance = join(device, variances, -2)[..., 0] * observation.seen

    def gain_of_step() -> Gain:
        informative = observation.without(device, (variance != 0).astype(cov.dtype))
        cross = prior_cov @ informative.design.mT
        lower, pivots = linalg.ldl(device, informative.design @ cross + informative.noise_matrix(device))
        inverse = device.invert_lower(lower)
        precision = inverse.mT @ (inverse * reciprocal(device, pivots)[..., None])
        innovation = informative.data - informative.design @ prior
        return Gain(informative, precision @ innovation, cross @ precision, precision)

    weights, logdet = reciprocal(device, variance), _sum_of_logs(device, variance)
    failure = impossible * int(Failure.IMPOSSIBLE)
    return Update(columns, cov, join(device, rows, -2), weights, variance, logdet, failure, gain_of_step)


def zero_known_states(device: Device, cov: Array, terms: Array) -> Array:
    """A variance that cancelled against its non-zero `terms` belongs to a state that is known exactly."""
    known = (terms != 0) & (device.xp.abs(diagonal(cov)) <= linalg.rounding(cov.dtype) * terms)
    return cov * ~(known[..., None] | known[..., None, :]) if device.may_hold(known) else cov


def covariance(device: Device, columns: Array, cov: Array, observation: Observation) -> Update:
    """All values at once, through a Cholesky factor of their covariance."""
    design, noise = observation.design, observation.noise_matrix(device)
    cross = design @ cov
    total = cross @ design.mT + noise
    lower, valid = linalg.cholesky(device, total)
    valid = valid & _exceeds_rounding(diagonal(lower) ** 2, design, diagonal(cov), diagonal(noise))
    whitener = device.invert_lower(lower)
    factor, rows = whitener @ cross, whitener @ (observation.data - design @ columns)
    updated = cov - factor.mT @ factor
    if device.may_hold(diagonal(noise) < _JOSEPH_BELOW * diagonal(total)):
        # Joseph's form (I - KZ)P(I - KZ)' + KHK' differs by K(ZP - HK'), which is zero but for rounding.
        gain = factor.mT @ whitener
        updated = symmetric(updated - gain @ (design @ updated - noise @ gain.mT))
        updated = zero_known_states(device, updated, diagonal(cov) * (diagonal(noise) == 0).any(axis=-1)[..., None])
    return _whitened(device, observation, columns, updated, lower, whitener, factor, rows, valid)


def sqrt(device: Device, columns: Array, root: Array, observation: Observation) -> Update:
    """Rotate [[Z L, root of H], [L, 0]] to [[root of F, 0], [P Z' F^-T/2, new L]]."""
    xp, (n, m) = device.xp, observation.design.shape[-2:]
    noise = observation.noise_matrix(device)
    noise_root = xp.sqrt(noise) if observation.diagonal else linalg.root(device, noise)
    top = join(device, [observation.design @ root, noise_root], -1)
    bottom = join(device, [root, xp.zeros((m, n), dtype=root.dtype)], -1)
    rotation, triangle = xp.linalg.qr(join(device, [top, bottom], -2).mT)
    lower, factor = triangle[..., :n, :n].mT, triangle[..., :n, n:]
    terms = (observation.design**2 @ (root * root).sum(axis=-1)[..., None])[..., 0] + diagonal(noise)
    floor = xp.where(diagonal(noise) > 0, 0.0, 1.0).astype(root.dtype) if observation.diagonal else 1.0
    valid = (diagonal(lower) ** 2 > linalg.rounding(root.dtype) ** 2 * terms * floor).all(axis=-1)
    lower = xp.where(valid[..., None, None], lower, linalg.identity(device, n, root))
    whitener = device.invert_lower(lower)
    rows = whitener @ (observation.data - observation.design @ columns)
    update = _whitened(device, observation, columns, triangle[..., n:, n:].mT, lower, whitener, factor, rows, valid)
    return update._replace(shift=rotation[..., :m, :n] @ rows, rotation=rotation[..., :m, n:])


def information(device: Device, columns: Array, cov: Array, observation: Observation) -> Update:
    """Add the information Z'H^-1 Z, in coordinates in which the prior is standard normal."""

    def solve(seen_root: Array) -> tuple[Array, Array]:
        unit = linalg.identity(device, cov.shape[-1], cov)
        lower, valid = linalg.cholesky(device, unit + seen_root.mT @ seen_root)
        return device.invert_lower(lower).mT, diagonal(lower) * valid[..., None]

    update = _add_information(device, columns, linalg.root(device, cov), observation, solve)
    return update._replace(spread=update.spread @ update.spread.mT)


def sqrt_information(device: Device, columns: Array, root: Array, observation: Observation) -> Update:
    """The same by a QR factorisation, so that no product of a root with itself is formed."""

    def solve(seen_root: Array) -> tuple[Array, Array]:
        m = root.shape[-1]
        rotation, triangle = device.xp.linalg.qr(join(device, [seen_root, linalg.identity(device, m, root)], -2))
        return rotation[..., -m:, :], diagonal(triangle)

    return _add_information(device, columns, root, observation, solve)


def _add_information(
    device: Device, columns: Array, root: Array, observation: Observation, solve: Callable[[Array], tuple[Array, Array]]
) -> Update:
    """`solve` takes A = H^-1/2 Z L to R^-1 and diag R, where R'R = I + A'A."""
    xp = device.xp
    if observation.diagonal:
        valid, noise = (observation.noise > 0).all(axis=-1), observation.noise
        whitener, apply = reciprocal(device, xp.sqrt(xp.abs(noise)))[..., None], xp.multiply
        transposed = whitener
    else:
        lower, valid = linalg.cholesky(device, observation.noise)
        noise, whitener, apply = diagonal(lower) ** 2, device.invert_lower(lower), xp.matmul
        transposed = whitener.mT
    design = apply(whitener, observation.design)
    innovation = apply(whitener, observation.data - observation.design @ columns)
    seen_root = design @ root
    rotation, pivots = solve(seen_root)
    seen_after = seen_root @ rotation
    shift = rotation @ (seen_after.mT @ innovation)
    residual, root_after = innovation - seen_root @ shift, root @ rotation

    def gain_of_step() -> Gain:
        half = apply(transposed, seen_after)  # F^-1 = H^-1 - half half'
        if observation.diagonal:
            precision = whitener[..., 0] ** 2 - (half * half).sum(axis=-1)
        else:
            precision = transposed @ whitener - half @ half.mT
        weighted_design = apply(transposed, design) - half @ (seen_after.mT @ design)
        return Gain(observation, apply(transposed, residual), root_after @ half.mT, precision, weighted_design)

    rows = join(device, [residual, shift], -2)
    columns, weights = columns + root @ shift, xp.ones(rows.shape[-2], dtype=rows.dtype)
    variances = noise * (1 + (seen_root * seen_root).sum(axis=-1)) * observation.seen
    logdet = _sum_of_logs(device, noise) + 2 * _sum_of_logs(device, pivots)
    failure = ~(valid & (pivots != 0).all(axis=-1)) * int(Failure.SINGULAR)
    return Update(columns, root_after, rows, weights, variances, logdet, failure, gain_of_step, shift, rotation)


def _whitened(
    device: Device,
    observation: Observation,
    columns: Array,
    spread: Array,
    lower: Array,
    whitener: Array,
    factor: Array,
    rows: Array,
    valid: Array,
) -> Update:
    """The update from a root `lower` of F, its inverse, `factor` = whitener Z P and the whitened innovations."""
    variances = diagonal(lower) ** 2 * observation.seen

    def gain_of_step() -> Gain:
        return Gain(observation, whitener.mT @ rows, factor.mT @ whitener, whitener.mT @ whitener)

    logdet, failure = _sum_of_logs(device, variances), ~valid * int(Failure.SINGULAR)
    return Update(columns + factor.mT @ rows, spread, rows, observation.seen, variances, logdet, failure, gain_of_step)


def _exceeds_rounding(pivots: Array, design: Array, state_variances: Array, noise: Array) -> Array:
    terms = ((design * design) @ state_variances[..., None])[..., 0]
    return ((noise > 0) | (pivots > linalg.rounding(pivots.dtype) * terms)).all(axis=-1)


def _sum_of_logs(device: Device, values: Array) -> Array:
    return device.xp.log(device.xp.where(values != 0, device.xp.abs(values), 1)).sum(axis=-1, dtype=float)
