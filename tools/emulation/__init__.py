"""Other systems and processors, emulated on x86-64 Linux, for tools/platforms."""
