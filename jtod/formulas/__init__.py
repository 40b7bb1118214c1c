"""The formula language: a user's constraints, penalty and objective, for both optimisers.

A formula is read, checked, sized, scored, differentiated and hashed here. This file imports
nothing, since the fast path uses `tape` without loading CVXPY.
"""
