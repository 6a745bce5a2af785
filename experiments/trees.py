"""Running these experiments on another tree's `sysid`, such as that of a release."""

import importlib
import sys
from pathlib import Path


def import_sysid(tree):
    """Make `sysid` that tree's, and leave `experiments` as ours. It must not be imported yet."""
    folder = Path(tree).resolve()
    sys.path.insert(0, str(folder))
    try:
        sysid = importlib.import_module("sysid")
    finally:
        sys.path.remove(str(folder))
    if Path(sysid.__file__).parent != folder / "sysid":
        raise SystemExit(f"sysid came from {Path(sysid.__file__).parent}, and not from {folder}.")
    return sysid
