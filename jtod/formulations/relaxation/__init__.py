"""The convex relaxation of the downlink on a box, on which certificates rest."""
