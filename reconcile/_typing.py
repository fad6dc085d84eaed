"""Names for the kinds of argument that many functions take."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar, runtime_checkable

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import sparray
from sklearn.base import BaseEstimator
from sklearn.model_selection import BaseCrossValidator


@runtime_checkable
class Shaped(Protocol):
    """Anything with a shape, such as an array or a structured matrix."""

    @property
    def shape(self) -> Any: ...


class Tabular(Shaped, Protocol):
    """A NumPy or Dask array, a series or a frame."""

    def __array__(self) -> np.ndarray[Any, Any]: ...
    def __getitem__(self, index: Any, /) -> Any: ...
    def __len__(self) -> int: ...


class Frame(Tabular, Protocol):
    """A pandas or polars data frame."""

    @property
    def columns(self) -> Any: ...


# Tables.
FrameT = TypeVar("FrameT", bound=Frame)  # For a result of the same library as the argument.
AnyFrame: TypeAlias = nw.DataFrame[Any]  # A frame of any library, once narwhals has wrapped it.
TableLike: TypeAlias = Tabular | Sequence[Any]
MatrixLike: TypeAlias = TableLike | sparray
Keys: TypeAlias = Frame | Mapping[str, ArrayLike] | pd.MultiIndex  # Key columns.
Names: TypeAlias = str | Sequence[str]  # One column or several.

# Nodes and levels.
NodeKey: TypeAlias = str | int  # The name of a node or of a level, or a position.
NodeSelector: TypeAlias = NodeKey | Iterable[NodeKey]
# The nodes of each level, or else the level of each node.
Levels: TypeAlias = Mapping[str, NodeSelector] | Iterable[str]
LevelWeights: TypeAlias = str | Sequence[NodeKey] | Mapping[str, float]

# The options of `transform`. A bound is one number, a table, or values for the nodes that it names.
Bound: TypeAlias = float | TableLike | Mapping[Any, ArrayLike] | None
Bounds: TypeAlias = tuple[Bound, Bound]  # Lower, and upper.
OptionValue: TypeAlias = Bound | Bounds

# The parameters of estimators.
CovarianceLike: TypeAlias = str | BaseEstimator | MatrixLike | Shaped
Candidates: TypeAlias = Sequence[str | BaseEstimator] | Mapping[str, str | BaseEstimator]
# A number of folds, a splitter, or the (train, test) rows of each fold.
Splitter: TypeAlias = int | BaseCrossValidator | Iterable[tuple[ArrayLike, ArrayLike]]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
