"""Drivers for the peers. Each runs in its peer's environment, so it imports nothing of ooc."""
