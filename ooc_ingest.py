"""Makes a checkout's `ingest/` importable as `ooc_ingest`, the name that it is installed under.

Users have files called ingest.py, and one beside their script would hide a package of that name.
"""

from pathlib import Path

__path__ = [str(Path(__file__).parent / "ingest")]
