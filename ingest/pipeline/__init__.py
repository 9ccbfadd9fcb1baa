"""From input files to a committed batch of a store: tasks, recognising known input, appending."""
