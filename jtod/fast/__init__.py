"""The fast path: an interior-point method in NumPy, for linear, smooth and kinked formulas.

The modules are best read in this order:

- `polytope`: the swings and offsets that the constraints allow.
- `subspaces`: the linear equalities on each column of the precoder.
- `space`: the method's variables x and y, and their conversion to and from designs.
- `cost`: the function that is minimised, and its quadratic model.
- `chain_rule`, `smooth_max`: how that function follows from the MSEs, with its maxima smoothed.
- `decoding_layer`, `metric_layer`, `sample_layer`, `formula_layer`: the parts of that for streams
  that are decoded several times, for the rates, for samples, and for the user's own formulas.
- `tape_rows`: the kinks in those formulas, and their curvature in the rates.
- `interior`: the barrier problem, and one iteration on it.
- `newton`, `columns`: the KKT system of that iteration, and its blocks for the columns of P.
- `line_search`, `secant`: the length of its step, and a correction of the model from the last one.
- `descents`: the iterations from many starts, and when each ends.
- `path`: the search's calls of those, and the report on the best result.
- `smoothed`, `robust`, `robust_hessian`: the variants for an uncertain channel.

The *offset* b of an emitter is its DC bias, and its *swing* is the peak amplitude of its signal,
d Σ_k |P_ik| for the largest symbol d. σ² is the thermal noise variance, and ς² the factor of the
shot noise. A constraint's *price* is its Lagrange multiplier, or shadow price.

Many starts are iterated together, as a *stack*: arrays whose first axis lists the starts. Shapes
are written with these names of axes:

- starts: the points of a stack.
- points: the starts, each repeated for every sample of the channel.
- emitters, detectors: the columns and the rows of the channel H.
- decodings: the rows of the equalizer G. Each has an MSE. Most links have one for each stream.
- columns: the columns of the precoder P, one for each stream. An uplink's P is diagonal, and its
  diagonal is stored as a single column. Precoders are stored as (columns, emitters), which is Pᵀ.
- halves: the two non-negative parts of the precoder, p = p⁺ - p⁻.
- rows: the inequalities on the swings and offsets that have a barrier term.
- normals: the independent equalities on one column, other than masks.
- x_size: the positive variables, 2 · columns · emitters + rows in number.
- y_size: the coordinates of the offset that the equalities leave free, and under rate splitting
  those of the users' fractions of the common rate.
- changes: the entries of p, column by column, and then those of z: the offsets, and under rate
  splitting the fractions.
- curvature rows: the linear functions whose squares are the curvature of the cost's maxima. There
  is one for each piece of each maximum, and for each square of a difference of rates, and none
  for a smooth goal with one decoding a stream.
"""
