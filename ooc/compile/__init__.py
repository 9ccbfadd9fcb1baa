"""`python -m ooc.compile` fills the kernel cache, by running small problems of every kind."""
