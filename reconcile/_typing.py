"""Names for the kinds of argument that many functions take."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import sparray
from sklearn.base import BaseEstimator
from sklearn.model_selection import BaseCrossValidator


class Shaped(Protocol):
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


FrameT = TypeVar("FrameT", bound=Frame)
TableLike: TypeAlias = Tabular | Sequence[Any]
MatrixLike: TypeAlias = TableLike | sparray
Names: TypeAlias = str | Sequence[str]
NodeKey: TypeAlias = str | int  # The name of a node or of a level, or a position.
NodeSelector: TypeAlias = NodeKey | Iterable[NodeKey]
Levels: TypeAlias = Mapping[str, NodeSelector] | Iterable[str]
LevelWeights: TypeAlias = str | Sequence[NodeKey] | Mapping[str, float]
Bound: TypeAlias = float | TableLike | Mapping[Any, ArrayLike] | None
Bounds: TypeAlias = tuple[Bound, Bound]
OptionValue: TypeAlias = Bound | Bounds
CovarianceLike: TypeAlias = str | BaseEstimator | MatrixLike | Shaped
Splitter: TypeAlias = int | BaseCrossValidator | Iterable[tuple[ArrayLike, ArrayLike]]
Keys: TypeAlias = Frame | Mapping[str, ArrayLike] | pd.MultiIndex
AnyFrame: TypeAlias = nw.DataFrame[Any]
Candidates: TypeAlias = Sequence[str | BaseEstimator] | Mapping[str, str | BaseEstimator]
Seed: TypeAlias = int | np.random.Generator | np.random.RandomState | None
