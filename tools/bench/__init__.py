"""The benchmark: ooc beside its peers, on one objective, under one judge. Run it with tools/benchmark."""
