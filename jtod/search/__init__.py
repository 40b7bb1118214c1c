"""The global search: which local method runs, from which starts, and for how long.

- `routes` chooses the local method and the search's effort.
- `starts` makes starting precoders, and `multistart` runs the local method from them.
- `fixed_dimming` turns one such search into a finished design, in the form of `canonical`.
- `minimal_dimming` repeats that at the dimming levels of a root search.
"""
