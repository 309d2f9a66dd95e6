"""Tables whose entries span many powers of two.

`bulk` guesses which entries are ordinary. That only chooses tolerances. `exact` solves a basis from
the data with twice the digits, and `measures` judges that solution, which alone can end a path.
"""
