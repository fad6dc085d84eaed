"""The likelihood model of a temporal covariance, after Møller, Nystrup and Madsen.

Each series is modelled by itself. The errors at one temporal order are

    e = B u + that order's own innovation,

where u holds the innovations of all finer orders. The own innovation has precision U U', with U
upper triangular. In the code, U is the `root` and B the `loadings`. Slots run from the coarsest
order to the finest.

- `_layout`: which entries of U and B are free, for one order.
- `_likelihood`: the likelihood of one order, and its maximum.
- `_series`: all orders of one series, and dropping the parameters that the data do not support.
- `_inference`: standard errors, likelihood ratios and the table of parameters.
- `_estimator`: the public class, for all series.
"""
