"""The model file: its header, its weights and the label hierarchy."""
