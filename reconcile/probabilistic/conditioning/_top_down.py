"""One Gaussian law for all upper nodes, and the top-down method, which draws and splits them.

Source: Zambon, Azzimonti, Rubattu and Corani (2024).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, stats

from reconcile._steps import Columns
from reconcile.covariance import ShrinkageCovariance
from reconcile.linalg import (
    Array,
    Constraints,
    LowRankMatrix,
    Mask,
    Solver,
    reciprocal,
    row_squares,
)
from reconcile.probabilistic.conditioning._exact import Tree, impossible, nested_sums
from reconcile.probabilistic.conditioning._laws import BaseLaws
from reconcile.probabilistic.conditioning._sums import bands, split

_SMALLEST_OWN_SHARE = 1e-6  # Of a node's variance. It keeps the covariance definite.

_JOINT_ROUNDS = 20  # Of drawing all totals again. After those, only the ones out of reach are.
_MOST_ROUNDS = 100
_FURTHEST_REACH = 6.0  # In deviations. A total whose parts stay further from it is impossible.
_SMALLEST_VARIANCE = 1e-4  # So that a group that is always zero leaves the covariance definite.


def shared_errors(errors: Array) -> Array:
    """Return the (nodes, rank) F for which `shr` of (rows, nodes) has the correlations F F'.

    Its diagonal aside, that is. A gap counts as an error of zero.
    """
    errors = errors[~np.isnan(errors).all(axis=1)]
    has_errors = ~np.isnan(errors).all(axis=0)
    if len(errors) < 2 or has_errors.sum() < 2:
        return np.zeros((errors.shape[1], 0))
    shrinkage = float(ShrinkageCovariance().fit(errors[:, has_errors]).shrinkage_)
    factor = np.nan_to_num(errors.T)
    factor *= reciprocal(np.sqrt(row_squares(factor)))[:, None]
    if factor.shape[1] > len(factor):  # The same product, from fewer columns.
        factor = np.asarray(np.linalg.qr(factor.T, mode="r")).T
    return np.sqrt(1 - shrinkage) * factor


@dataclass
class GaussianUppers:
    """The joint law of the upper nodes that have a forecast.

    Attributes
    ----------
    nodes : array of positions
    means, deviations : arrays of the same shape
        The deviations are positive.
    shared : array of shape (those nodes, rank)
        Their rows of `shared_errors`.
    """

    nodes: Array
    means: Array
    deviations: Array
    shared: Array

    @cached_property
    def _own_shares(self) -> Array:
        return np.maximum(1 - row_squares(self.shared), _SMALLEST_OWN_SHARE)

    def covariance(self) -> LowRankMatrix:
        """Return the covariance, in the units of the data."""
        factor = self.deviations[:, None] * self.shared
        return LowRankMatrix(self.deviations**2 * self._own_shares, factor)

    def log_densities(self, values: Array) -> Array:
        """Return the log density, up to a constant, of each column of (those nodes, draws)."""
        own = np.sqrt(self._own_shares)[:, None]
        scores = (values - self.means[:, None]) / (self.deviations[:, None] * own)
        # The scores have the covariance I + U diag(s²) U', whose inverse is known by its parts.
        directions, sizes, _ = np.linalg.svd(self.shared / own, full_matrices=False)
        along = directions.T @ scores
        across = scores - directions @ along
        return -(row_squares(across.T) + (1 / (1 + sizes**2)) @ along**2) / 2


class _Group(NamedTuple):
    """The bottom nodes directly under an upper `node`, by their places among the bottom nodes.

    They are all of its leaves if it `is_lowest`. If not, their sum has no forecast but their own.
    """

    node: int
    places: Array
    is_lowest: bool


def draw_top_down(
    laws: BaseLaws, uppers: GaussianUppers, columns: Columns, draws: Array, rng: np.random.Generator
) -> None:
    """Fill the (bottom, count) `draws`. The upper nodes that have forecasts must form a tree."""
    constraints = columns.hierarchy.constraints
    bottom = constraints.bottom
    count = draws.shape[1]
    tree = nested_sums(constraints, laws.is_known)
    is_alone = np.isin(bottom, tree.roots)
    draws[is_alone] = laws.draw(bottom[is_alone], count, rng)
    groups = _groups(tree, constraints)
    if not groups:
        return

    totals = _Totals(laws, uppers, tree, groups, columns)
    row_of_node = dict(zip(bottom.tolist(), draws, strict=True))
    waiting = np.arange(count)
    for _ in range(_MOST_ROUNDS):
        n_groups_split = np.zeros(len(waiting), dtype=np.intp)
        for group, sums in zip(groups, totals.draw(len(waiting), rng), strict=True):
            n_split = 0
            for band, root in bands(laws, bottom[group.places], sums):
                places = waiting[band] if len(band) < count else slice(None)
                for node, values in split(root, sums[band], rng):
                    row_of_node[node][places] = values
                n_groups_split[band] += 1
                n_split += len(band)
            if n_split < len(sums):
                failing = group.node
        # A total may fall into a gap between the possible ones.
        waiting = waiting[n_groups_split < len(groups)]
        if not len(waiting):
            return
    raise impossible(failing, columns)


def _groups(tree: Tree, constraints: Constraints) -> list[_Group]:
    place_of_node = np.full(constraints.n_nodes, -1)
    place_of_node[constraints.bottom] = np.arange(len(constraints.bottom))
    groups = []
    for node, children in tree.children.items():
        places = place_of_node[children]
        is_bottom = places >= 0
        if is_bottom.any():
            groups.append(_Group(node, places[is_bottom], bool(is_bottom.all())))
    return groups


class _Totals:
    """The law of the groups' totals: the upper nodes, reconciled among themselves by MinT."""

    def __init__(
        self,
        laws: BaseLaws,
        uppers: GaussianUppers,
        tree: Tree,
        groups: list[_Group],
        columns: Columns,
    ) -> None:
        constraints = columns.hierarchy.constraints
        self._columns = columns
        self._nodes = np.array([group.node for group in groups])
        members = [constraints.bottom[group.places] for group in groups]
        self._lowest = np.array([laws.lowest[nodes].sum() for nodes in members])[:, None]
        self._highest = np.array([laws.highest[nodes].sum() for nodes in members])[:, None]

        # Here the groups are the bottom nodes. One that is no upper node is added after those.
        is_added = np.array([not group.is_lowest for group in groups])
        added = [nodes for nodes, is_new in zip(members, is_added, strict=True) if is_new]
        variances = np.array([laws.variances[nodes].sum() for nodes in added])
        law = GaussianUppers(
            nodes=np.concatenate([uppers.nodes, self._nodes[is_added]]),
            means=np.concatenate([uppers.means, [laws.means[nodes].sum() for nodes in added]]),
            deviations=np.append(uppers.deviations, np.sqrt(variances + _SMALLEST_VARIANCE)),
            shared=np.pad(uppers.shared, ((0, len(added)), (0, 0))),
        )
        self._places = np.searchsorted(uppers.nodes, self._nodes)
        self._places[is_added] = len(uppers.nodes) + np.arange(len(added))
        higher = np.delete(law.nodes, self._places)
        # A group is under a node if any one of its leaves is.
        first_leaves = [group.places[0] for group in groups]
        rows = np.searchsorted(constraints.upper, higher)
        aggregation = sparse.csr_array(constraints.aggregation[rows][:, first_leaves])
        self._means = law.means
        self._covariance = law.covariance()
        self._solver = Solver(Constraints(aggregation, self._places), self._covariance)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return (groups, count) whole totals, each within the range of its group's sums."""
        totals = self._rounded(count, rng)
        is_out = self._is_out(totals)
        for _ in range(_JOINT_ROUNDS):
            again = np.flatnonzero(is_out.any(axis=0))
            if not len(again):
                break
            totals[:, again] = self._rounded(len(again), rng)
            is_out = self._is_out(totals)
        if is_out.any():
            self._draw_alone(totals, is_out, rng)
        return totals.astype(np.intp)

    def _rounded(self, count: int, rng: np.random.Generator) -> Array:
        base = self._means + self._covariance.sample(rng, count).T
        return np.round(self._solver.project(base)[:, self._places].T)

    def _is_out(self, totals: Array) -> Mask:
        return (totals < self._lowest) | (totals > self._highest)

    def _draw_alone(self, totals: Array, is_out: Mask, rng: np.random.Generator) -> None:
        """Draw the marked totals from their own laws, cut to their ranges, in place.

        With many small groups, hardly any joint draw has all of them in range.
        """
        means = self._solver.project(self._means[None])[0, self._places]
        deviations = np.sqrt(self._solver.projection.variance()[self._places])
        for group in np.flatnonzero(is_out.any(axis=1)):
            lowest = self._lowest[group, 0]
            highest = self._highest[group, 0]
            low = (lowest - 0.5 - means[group]) / deviations[group]
            high = (highest + 0.5 - means[group]) / deviations[group]
            if max(low, -high) > _FURTHEST_REACH:
                raise impossible(int(self._nodes[group]), self._columns)
            scores = stats.truncnorm.ppf(rng.random(is_out[group].sum()), low, high)
            drawn = np.round(means[group] + deviations[group] * scores)
            totals[group, is_out[group]] = np.clip(drawn, lowest, highest)
