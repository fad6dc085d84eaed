"""Adapter for forecopy, in 64-bit. It prepares its input, and returns the timed call."""

import jax
import numpy as np

jax.config.update("jax_enable_x64", True)


def shr(data):
    from forecopy import csrec

    n_upper = data.hierarchy.n_nodes - data.hierarchy.n_bottom
    sums = jax.numpy.asarray(data.hierarchy.summing_matrix[:n_upper].toarray())
    base, residuals = jax.numpy.asarray(data.base), jax.numpy.asarray(data.residuals)
    return lambda: np.asarray(csrec(base, agg_mat=sums, comb="shr", res=residuals))
