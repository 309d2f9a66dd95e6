"""The models. Each file states one problem, and all else that is true of it."""
