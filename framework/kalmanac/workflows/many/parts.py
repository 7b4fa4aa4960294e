"""Where the results of `fit_many` collect: in memory, or as Parquet files that outlive the process."""

import json
import re
from pathlib import Path

import pandas as pd

from kalmanac.base import Identities, Signature, StorageError, atomic_path, signed
from kalmanac.base.tables import names_beside
from kalmanac.readers.sheet import free_name
from kalmanac.workflows.many.batches import Tables

_FORMAT = 1
_MANIFEST = "manifest.json"
_PART = re.compile(r"part-(\d+)-(\d+)\.parquet")


class Parts:
    """Results by span of series, in memory."""

    def __init__(self, keys: pd.Index) -> None:
        self._keys = keys
        self._held: dict[range, Tables] = {}

    def spans(self) -> list[range]:
        """The spans that are done, in order."""
        return sorted(self._held, key=lambda span: span.start)

    def missing(self, size: int) -> list[range]:
        """The series that are not done, in spans of at most `size`. Earlier spans may have had another size."""
        done = self.spans()
        gaps = zip([0, *(span.stop for span in done)], [*(span.start for span in done), len(self._keys)], strict=True)
        return [range(first, min(first + size, stop)) for start, stop in gaps for first in range(start, stop, size)]

    def add(self, span: range, tables: Tables) -> None:
        """Keep the results of a span, whose frames count from its start."""
        self._held[span] = tables

    def gather(self, name: str) -> pd.DataFrame | None:
        """The whole "table" or "forecasts", indexed by key; None if no span has any."""
        parts = [(span, frame) for span in self.spans() if (frame := self.read(name, span)) is not None]
        if not parts:
            return None
        whole = pd.concat([frame.set_axis(frame.index + span.start) for span, frame in parts])
        return whole.set_axis(self._keys[whole.index])

    def read(self, name: str, span: range) -> pd.DataFrame | None:
        """The "table" or "forecasts" of one span, indexed from its start."""
        return getattr(self._held[span], name)


class ParquetParts(Parts):
    """The folders `table/` and `forecasts/`, each a Parquet data set. A span is done once its table is there."""

    def __init__(self, keys: pd.Index, folder: Path, identity: Identities, signature: Signature | None) -> None:
        super().__init__(keys)
        self._folder, manifest = folder, {"format": _FORMAT, **identity.marks()}
        try:
            if self.spans():
                manifest = json.loads((folder / _MANIFEST).read_bytes())
            foreign = manifest["format"] != _FORMAT or not identity.matches(manifest)
        except (OSError, ValueError, KeyError, TypeError):
            foreign = True
        if foreign:
            raise StorageError(
                f"{folder} holds results of other data, another model or other options. Name a new folder."
            )
        self._manifest = signed(manifest, signature, folder)
        done = {self._path("forecasts", span) for span in self.spans()}
        # Forecasts are written first. Without their table they would be written again, under other bounds.
        for path in (folder / "forecasts").glob("*.parquet"):
            if _PART.fullmatch(path.name) and path not in done:
                path.unlink()
        self._recorded = bool(done) and self._manifest == manifest

    def spans(self) -> list[range]:
        names = (_PART.fullmatch(path.name) for path in (self._folder / "table").glob("*.parquet"))
        return sorted((range(int(name[1]), int(name[2])) for name in names if name), key=lambda span: span.start)

    def add(self, span: range, tables: Tables) -> None:
        if not self._recorded:
            with atomic_path(self._folder / _MANIFEST) as draft:
                draft.write_text(json.dumps(self._manifest))
            self._recorded = True
        for name, frame in reversed(tables._asdict().items()):
            if frame is not None:
                labels = self._labels(span.start + frame.index, list(frame))
                rows = pd.concat([labels, frame.reset_index(drop=True)], axis=1)
                with atomic_path(self._path(name, span)) as draft:
                    rows.to_parquet(draft, index=False, write_page_checksum=True)
        super().add(span, tables._replace(forecasts=None))  # the table is wanted again at the end

    def read(self, name: str, span: range) -> pd.DataFrame | None:
        if name == "table" and span in self._held:
            return super().read(name, span)
        if not (path := self._path(name, span)).exists():
            return None
        try:
            stored = pd.read_parquet(path, page_checksum_verification=True)
        except (OSError, ValueError) as error:
            raise StorageError(f"{path} is damaged. Remove it, and its series are fitted again.") from error
        n_keys = self._keys.nlevels
        return stored.iloc[:, n_keys + 1 :].set_axis(stored.iloc[:, n_keys].to_numpy() - span.start)

    def _labels(self, positions: pd.Index, results: list[str]) -> pd.DataFrame:
        """The first columns of a stored part: each key, then the position. No column takes another's name."""
        keys, position = self._keys[positions], free_name("position", results)
        levels = (keys.get_level_values(level) for level in range(keys.nlevels))
        storable = (level.astype(str) if level.dtype == object else level for level in levels)
        names = list(names_beside(keys.names, [*results, position]).values())
        names = ["series"] if keys.nlevels == 1 and names != list(keys.names) else names
        return pd.DataFrame({**dict(zip(names, storable, strict=True)), position: positions})

    def _path(self, name: str, span: range) -> Path:
        return self._folder / name / f"part-{span.start:09}-{span.stop:09}.parquet"
