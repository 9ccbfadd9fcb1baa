"""The rules that differ by a recipe's `spelling`, each named here with the first spelling that has it.

A store and a model keep the spelling that they began with, so that old ones give the features that they gave. Code
asks `recipe.spelling >= RULE`.
"""

# Text
MARKS_JOIN_WORDS = 2  # a combining mark stays with its letter
UNSPACED_LETTERS_ARE_WORDS = 2  # in Chinese, Japanese, Thai and the like
SYMBOLS_ARE_WORDS = 3  # punctuation and emoji
FAMILY_KEYS = 3  # a key holds its feature's family, and character n-grams run across words
