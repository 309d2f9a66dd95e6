"""The same loop on the few variables that are near a corner, with the others checked after."""
