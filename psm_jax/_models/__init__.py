"""The models, one in each file, and the families that state what some of them share."""
