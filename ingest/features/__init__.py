"""From what a reader saw to features: the recipe, names and keys, and the steps that follow every reader."""
