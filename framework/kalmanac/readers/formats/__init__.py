"""File formats: from bytes on disk to a sheet of named columns."""
