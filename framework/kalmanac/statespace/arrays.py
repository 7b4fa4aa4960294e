"""Parts and equivalent forms of a system's arrays."""

import numpy as np

from kalmanac_backends import TIMED, System, diagonal


def diffuse_columns(flags: np.ndarray) -> np.ndarray:
    """(B, m) flags as (B, m, d) columns: one for each state that is diffuse in any series."""
    return (np.eye(flags.shape[1]) * flags[:, None, :])[:, :, flags.any(axis=0)]


def compact_noise(system: System) -> System:
    """Keep only the diagonal of an obs_cov that has nothing else."""
    variances = diagonal(system.obs_cov)
    if system.diagonal_noise or np.count_nonzero(system.obs_cov) > np.count_nonzero(variances):
        return system
    return system._replace(obs_cov=np.ascontiguousarray(variances))


def full_noise(system: System) -> System:
    """The system with obs_cov as matrices."""
    if not system.diagonal_noise:
        return system
    return system._replace(obs_cov=system.obs_cov[..., None] * np.eye(system.obs_cov.shape[-1]))


def during(system: System, start: int, stop: int | None = None) -> System:
    """The system with its time-varying arrays cut to some steps. Its initial state is left as it is."""
    varying = (name for name in TIMED if getattr(system, name).shape[1] > 1)
    return system._replace(**{name: getattr(system, name)[:, start:stop] for name in varying})


def noise_variances(system: System) -> np.ndarray:
    """The diagonal of obs_cov."""
    return system.obs_cov if system.diagonal_noise else diagonal(system.obs_cov)


def with_unit_noise(system: System) -> System:
    """The system with the identity for obs_cov, for questions that concern its structure alone."""
    return system._replace(obs_cov=np.ones((1, 1, system.design.shape[2])))


def varying_steps(system: System) -> int:
    """How many steps the time-varying arrays cover; 1 if none varies."""
    return max(getattr(system, name).shape[1] for name in TIMED)
