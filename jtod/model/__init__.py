"""The link and its designs, in NumPy alone.

- `scenario`, `keys`: what is to be designed, and the checks of its keys.
- `lighting`, `linear`: the lighting constraints, and linear constraints as matrices.
- `decoding`: who decodes what.
- `metrics`: the MSE, the SINR, the rates and the goals.
- `samples`: a channel that moves.
- `design`, `report`: a precoder with its figures, and what it tells its reader.
- `task`: a scenario together with the user's formulas.
"""
