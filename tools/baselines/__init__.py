"""The methods that the three papers compare against, in memory, on ooc's objectives.

A method is a generator: given a Problem, it yields its current weights every so often, without copying them, and
ends only if it can get no further. It first yields zeros, once the data is laid out as it likes; the clock starts
then, and stands still between yields. Methods with a step size to tune take it as a second argument.
"""
