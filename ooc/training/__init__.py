"""From a store to a published model: choices, warm starts, checkpoints, the path of penalties and the report."""
