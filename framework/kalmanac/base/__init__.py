"""What every layer uses: errors, limits, seeds, tasks, checkpoints, the codec and the registries.

The layers above use the names that are imported here.
"""

from kalmanac.base.arrays import at_step, correlations, digest, frozen, in_units, nan_like
from kalmanac.base.atomic import atomic_path
from kalmanac.base.checkpoint import Checkpoint
from kalmanac.base.checks import check_count, normal_quantile, tail_shares, warn_if_text
from kalmanac.base.codec import (
    ADDED,
    DESCRIPTIVE,
    Decoder,
    Encoder,
    as_loaded,
    fingerprint,
    holds_code,
    is_outside,
    options_of,
    stored,
)
from kalmanac.base.errors import DataError, ModelError, StorageError, collecting_warnings, warn
from kalmanac.base.identity import Identities, identities, outline_of
from kalmanac.base.limits import (
    MAX_COUNTS,
    memory_limit,
    name_memory_errors_in,
    names_memory_errors,
    require_memory,
    require_room_for_forecast,
)
from kalmanac.base.messages import listing, sentence, setting, suggest
from kalmanac.base.registry import Registry
from kalmanac.base.seeds import generator
from kalmanac.base.signature import ChangedModelError, Signature, signed
from kalmanac.base.status import FAILURES, Outcome, Status
from kalmanac.base.tables import csv_bytes
from kalmanac.base.tasks import ClusterLost, capacity, count_workers, results_in_order, run_tasks, submit
from kalmanac_backends import KalmanacError, KalmanacWarning
