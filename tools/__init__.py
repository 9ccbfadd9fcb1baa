"""Tools for working on ooc: data generators, baseline solvers and the benchmark. Not part of the package."""
