"""From files and tables to logs."""

from sysid.reading.logs import read_log, read_logs

__all__ = ["read_log", "read_logs"]
