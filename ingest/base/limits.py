"""Sizes past which input is refused. They are far above real use, and keep one row from breaking the memory cap."""

MAX_LINE_BYTES = 16 << 20
MAX_SEQUENCE_BYTES = 32 << 20
MAX_SEQUENCE_ITEMS = 1_000_000
MAX_NONZEROS = 1 << 23  # in one row or one sequence, after every step
MAX_NAME_BYTES = 64 << 20  # the feature names of one row or one sequence
MAX_FEATURES = 1_500_000  # the different ones in one row or one sequence
MAX_ROW_LABELS = 100_000
MAX_PAIRED_FEATURES = 1200  # in one row under --degree 2: 719,400 pairs
MAX_TAXONOMY_DEPTH = 1000
MAX_TAXONOMY_NODES = 1_000_000
MAX_TAXONOMY_LINKS = 1_000_000  # to parents other than the first
MAX_ARCHIVE_FILES = 100_000
MAX_ARCHIVE_BYTES, MAX_ARCHIVE_RATIO = 1 << 30, 200  # an archive may unpack to either
MAX_DOCUMENTS = 500_000  # in class folders
MAX_TAXONOMY_LINE = 256 << 10
