"""The five commands. Nothing here imports numpy until the arguments are parsed, so that --help is quick."""
