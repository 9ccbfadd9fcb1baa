"""What one night of retraining needs besides the solver: the new rows, the files beside the model, and its record."""
