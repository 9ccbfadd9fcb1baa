"""--auto: choosing the options of a run on held-out rows."""
