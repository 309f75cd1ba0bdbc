"""The compiled loops that fill a map.

A mesh is cut into tiles of 16 x 16 cells, and 8 x 8 tiles are a sector. A kernel takes one tile at
a time. It narrows the stations to a shortlist that can matter there (`search`), and measures them
and the cells from the tile's centre, so that float32 is exact enough (`geometry`). Then it works on
one row of the tile at a time: each of its 16 cells is one lane of a vector (`core/runtime/lanes`).

`mapping` makes the map itself, `sums` a kriged field, `errors` the variance, `ruptures` the
distances to the source, and `local_residuals` the agreement with each station. Start at `mapping`.

Two habits recur. Kernels allocate nothing, so they are handed their working memory (`arguments`).
And a list is filtered without a branch, since the processor could not predict one: every item is
written at the list's end, and the count then grows by a truth value, 1 or 0.
"""
