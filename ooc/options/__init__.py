"""The options of each command. They import no numpy, so that --help is quick."""
