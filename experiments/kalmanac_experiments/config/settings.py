"""The resolved configuration as checked, picklable values. The defaults live in `conf/`."""

from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

from kalmanac.base import ModelError, check_count
from kalmanac.base.codec import as_first_release, from_first_release, without_unset_additions
from kalmanac.estimation.sampling import SamplerOptions
from kalmanac.models.base import MODELS
from kalmanac.parameters.joint_prior import read_priors
from kalmanac.readers.bundled import dataset_path
from kalmanac.readers.options import Options
from kalmanac_experiments.clusters.kinds import Cluster, cluster_from_dict
from kalmanac_experiments.config.plugins import plugins_of
from kalmanac_experiments.console import short_path
from kalmanac_experiments.errors import ConfigError
from kalmanac_experiments.secrets import redact_values
from kalmanac_experiments.validation import build_group, refuse_unknown

_READER_KEYS = tuple(each.name for each in fields(Options))
_CROSSING: dict[str, Any] = {"below": None, "above": None, "signal": False}
POSTERIOR: dict[str, Any] = {"chains": 0, "draws": 1000, "warmup": 300, "target_accept": 0.85, "priors": None}


@dataclass(frozen=True)
class DataSettings:
    """The keys `data.*`. Those of `km.read_table` are gathered in `reader`."""

    path: str | None
    dataset: str | None
    simulate: dict[str, Any] | None
    separate: bool
    reader: dict[str, Any]

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "DataSettings":
        refuse_unknown(values, ("path", "dataset", "simulate", "separate", *_READER_KEYS), "data.")
        own = {key: value for key, value in values.items() if key not in _READER_KEYS}
        if isinstance(own.get("path"), str):
            own["path"] = str(Path(own["path"]).expanduser().absolute())
        reader = {key: values.get(key) for key in _READER_KEYS}
        return build_group(cls, {**own, "reader": reader}, "data.")

    def to_dict(self) -> dict[str, Any]:
        values = dict(vars(self))
        reader = values.pop("reader")
        return values | reader

    @property
    def file(self) -> Path:
        """Where the data are: the user's path, or else the bundled set."""
        if self.path is not None:
            return Path(self.path)
        if self.dataset is None:
            raise ConfigError("Name your data with data.path=FILE, or a bundled set with data=nile.")
        return dataset_path(self.dataset)

    @property
    def simulation(self) -> dict[str, Any] | None:
        """How to simulate the data, unless the user has named a file."""
        return self.simulate if self.path is None else None

    @property
    def name(self) -> str:
        return "simulated data" if self.simulation else Path(self.path or self.dataset or "").stem

    @property
    def source(self) -> str:
        """Which data these are, in words that tell apart those of one sweep."""
        return short_path(Path(self.path)) if self.path is not None else self.name

    @property
    def many(self) -> bool:
        """Whether each series gets a model of its own."""
        return self.separate or self.reader["group"] is not None


@dataclass(frozen=True)
class FitSettings:
    """The keys `fit.*`."""

    method: str
    likelihood: str
    start: dict[str, Any] | None
    restarts: int
    seed: int
    max_iter: int | None
    tol: float | None
    draws: int | None
    holdout: int
    forecast: int
    bootstrap: int
    treatment: dict[str, Any]
    figures: bool
    pooled: bool
    chunk_size: int | None
    profile: bool = False
    origins: int = 0
    horizon: int = 1
    folds: int = 0
    crossing: dict[str, Any] = field(default_factory=lambda: dict(_CROSSING))
    posterior: dict[str, Any] = field(default_factory=lambda: dict(POSTERIOR))

    def __post_init__(self) -> None:
        refuse_unknown(self.treatment, ("start", "end", "series", "kind"), "fit.treatment.")
        refuse_unknown(self.crossing, _CROSSING, "fit.crossing.")
        refuse_unknown(self.posterior, POSTERIOR, "fit.posterior.")
        if self.origins and self.folds:
            raise ConfigError("Cross-validate by fit.origins or by fit.folds, not both.")
        if self.has_threshold and not self.forecast:
            raise ConfigError("fit.crossing needs fit.forecast=STEPS, to say how far ahead.")
        try:
            for key in ("restarts", "draws", "holdout", "forecast", "bootstrap"):
                check_count(f"fit.{key}", getattr(self, key) or 0, 0, limit="replicates" if key == "bootstrap" else key)
            check_count("fit.horizon", self.horizon, limit="forecast")
            _ = self.sampler
        except ModelError as error:
            raise ConfigError(str(error)) from None

    @property
    def sampler(self) -> SamplerOptions | None:
        """If a posterior is wanted."""
        options: dict[str, Any] = self.posterior | {"priors": read_priors(self.posterior["priors"]), "seed": self.seed}
        return SamplerOptions(**options) if options["chains"] else None

    @property
    def has_threshold(self) -> bool:
        """Whether the chance of crossing one is wanted."""
        return self.crossing["below"] is not None or self.crossing["above"] is not None

    @property
    def unused_additions(self) -> list[str]:
        """The keys that release 0.1 lacks, and that have no effect as they are. A job's hash leaves them out."""
        used = {"profile": self.profile, "origins": self.origins, "horizon": self.origins, "folds": self.folds}
        return [
            key
            for key, is_used in (used | {"crossing": self.has_threshold, "posterior": self.sampler}).items()
            if not is_used
        ]

    @property
    def treated(self) -> bool:
        """Whether a counterfactual is wanted."""
        return self.treatment.get("start") is not None


@dataclass(frozen=True)
class BackendSettings:
    """The keys `backend.*`."""

    name: str
    dtype: str
    filter: str


@dataclass(frozen=True)
class TrackingSettings:
    """The keys `tracking.*`."""

    enabled: bool
    uri: str | None
    experiment: str | None
    name: str | None


@dataclass(frozen=True)
class Settings:
    """All that one job is told."""

    data: DataSettings
    model: dict[str, Any]
    fit: FitSettings
    backend: BackendSettings
    cluster: Cluster
    tracking: TrackingSettings
    output: str | None
    overwrite: bool
    plugins: list[str]

    def __post_init__(self) -> None:
        fit = self.fit
        if fit.pooled and not self.data.many:
            raise ConfigError("fit.pooled is for many series: add data.group=COLUMN or data.separate=true.")
        if self.data.many and (fit.bootstrap or fit.treated):
            raise ConfigError("fit.bootstrap and fit.treatment are for a single fit, not for many series.")
        if self.data.many and (fit.folds or fit.profile or fit.sampler or fit.has_threshold):
            raise ConfigError("fit.folds, fit.profile, fit.posterior and fit.crossing are for a single fit.")
        if fit.treated and (fit.origins or fit.folds):
            raise ConfigError("fit.treatment cannot go with fit.origins or fit.folds.")
        if self.data.many and self.data.simulation:
            raise ConfigError("data.simulate makes the data of a single fit, not many series.")
        if fit.treated and (fit.holdout or fit.forecast or fit.start):
            raise ConfigError("fit.treatment cannot go with fit.holdout, fit.forecast or fit.start.")

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Settings":
        refuse_unknown(values, [each.name for each in fields(cls)], "")
        if not isinstance(values["overwrite"], bool):
            raise ConfigError(f"overwrite must be true or false, not {values['overwrite']!r}.")
        return cls(
            data=DataSettings.from_dict(values["data"]),
            model=values["model"] if "plugins" in values else from_first_release(values["model"]),  # which had none
            fit=build_group(FitSettings, values["fit"], "fit."),
            backend=build_group(BackendSettings, values["backend"], "backend."),
            cluster=cluster_from_dict(values["cluster"]),
            tracking=build_group(TrackingSettings, values["tracking"], "tracking."),
            output=None if values["output"] is None else str(values["output"]),
            overwrite=values["overwrite"],
            plugins=plugins_of(values.get("plugins")),
        )

    def to_dict(self) -> dict[str, Any]:
        """The resolved config, safe to save and to show."""
        groups = {name: vars(group) if is_dataclass(group) else group for name, group in vars(self).items()}
        return redact_values(groups | {"data": self.data.to_dict()})

    def starting_from(self, start: dict[str, float]) -> "Settings":
        """The same job with other start values."""
        return replace(self, fit=replace(self.fit, start=start))

    def defining(self) -> dict[str, Any]:
        """The part of the config that decides the result: not where it runs or where it goes."""
        values = self.to_dict()
        del values["fit"]["chunk_size"], values["data"]["max_unpacked"]
        if values["data"]["flags"] is None:  # so that a job of a release without this key keeps its hash
            del values["data"]["flags"]
        values["fit"] = {key: value for key, value in values["fit"].items() if key not in self.fit.unused_additions}
        model = MODELS.get(str(values["model"].get("kind")), object)
        values["model"] = as_first_release(without_unset_additions(model, values["model"]))
        return {group: values[group] for group in ("data", "model", "fit", "backend")}

    def fit_keywords(self) -> dict[str, Any]:
        """The keywords that `model.fit` and `km.fit_many` share."""
        names = ("method", "likelihood", "start", "restarts", "seed", "max_iter", "tol", "draws")
        engine = {"backend": self.backend.name, "dtype": self.backend.dtype, "filter": self.backend.filter}
        return {name: getattr(self.fit, name) for name in names} | engine
