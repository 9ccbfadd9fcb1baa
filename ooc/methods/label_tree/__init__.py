"""Label trees: a tree over the labels, with a classifier for each child of each node."""
