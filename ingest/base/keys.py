"""How the 64-bit key space is divided. Stores and models depend on these values.

[0, NAMED)            libsvm ids, which are their own keys
[NAMED, EDGE)         hashed names of features that weigh a label
CONSTANT              the last of those: the feature of value 1 that training adds, for a bias or an intercept
[EDGE, TRANSITION)    hashed names of observations that weigh a (previous label, label) pair
TRANSITION + i        in models only: a chain's transitions from label i
"""

NAMED = 1 << 62
EDGE = 2 << 62
TRANSITION = 3 << 62
CONSTANT = EDGE - 1
HASH_MASK = (1 << 62) - 1
