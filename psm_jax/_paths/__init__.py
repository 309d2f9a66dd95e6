"""What users hold: a model with its history, and the methods that read them."""
