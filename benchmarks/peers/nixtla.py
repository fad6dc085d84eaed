"""Adapter for hierarchicalforecast. Functions prepare the input, and return the timed call."""

import numpy as np
from hierarchicalforecast.core import HierarchicalReconciliation
from hierarchicalforecast.methods import MinTrace, MinTraceSparse
from scipy import sparse


def _arrays(data):
    past = np.ascontiguousarray(data.residuals.T)
    return {"y_hat": data.base.T.copy(), "y_insample": past, "y_hat_insample": np.zeros(past.shape)}


def shr(data):
    summing, arrays = data.hierarchy.summing_matrix.toarray(), _arrays(data)
    return lambda: MinTrace("mint_shrink").fit_predict(S=summing, **arrays)["mean"].T


def wls(data, nonnegative=False):
    summing, arrays = sparse.csr_matrix(data.hierarchy.summing_matrix), _arrays(data)
    method = MinTraceSparse("wls_var", nonnegative=nonnegative)
    return lambda: method.fit_predict(S=summing, **arrays)["mean"].T


def shr_on_frames(base, tags, summing, past):
    return lambda: HierarchicalReconciliation([MinTrace("mint_shrink")]).reconcile(
        base, tags, summing, past
    )
