"""The figures of a design: the Wiener filter and its MSE, the SINR, the rates and the goals."""
