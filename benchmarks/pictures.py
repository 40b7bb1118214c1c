"""Figures without a display."""

from matplotlib.figure import Figure


def panels(rows, columns, size=(4, 3.3), **sharing):
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, **sharing)


def save(figure, path):
    figure.savefig(path, dpi=110)
    print(f"wrote {path}")
