"""Define the type aliases that several layers share."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
