"""The rules that differ by a recipe's `spelling`, each named here with the first spelling that has it.

A store and a model keep the spelling that they began with, so that old ones give the features that they gave. Code
asks `recipe.spelling >= RULE`.
"""

# Text
MARKS_JOIN_WORDS = 2  # a combining mark stays with its letter
UNSPACED_LETTERS_ARE_WORDS = 2  # in Chinese, Japanese, Thai and the like
EMOJI_ARE_WORDS = 3
FAMILY_KEYS = 3  # a key holds its feature's family, and character n-grams run across words

# Labels and input
PLAIN_TRUTHS_AND_TIMES = 2  # True is true, and a timestamp has one spelling, in labels and categories
EMPTY_LIBSVM_ROWS = 2  # at prediction, an empty line among rows without labels is a row
TAXONOMY_LAYOUTS = 2  # a taxonomy may be an outline or a table, and not only paths with blanks

# Tables
PRINTED_LISTS = 2  # a label cell may spell a list, as in ['a', 'b']
VECTORS = 2  # Spark's vectors, 0/1 matrices of labels, and lists of numbers in a sequence's items
NAN_IS_MISSING = 2  # in a column of text or categories
SAVED_INDEX_AND_PARTITIONS = 2  # a saved index is no feature, and folders named key=value are columns
BACKSLASH_QUOTES = 2  # in CSV, as R and Spark write them
MAPS_AND_DURATIONS = 3  # a map is an object wherever it stands, and a duration is its seconds
CELLS_AS_SHOWN = 3  # a sheet's whole number keeps the zeros of its format
