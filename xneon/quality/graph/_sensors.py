"""The sensors of one call: every dimension of its inputs and settings but time."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise, product
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xneon._errors import InputError
from xneon.inputs._call_inputs import Inputs
from xneon.inputs._operand import Operand, parameter
from xneon.quality._reading_times import time_index
from xneon.timeaxis._dimensions import time_dims

T = TypeVar("T")


class Sensors:
    """Lays the sensors out in ``groups``, one for each chunk along their dimensions."""

    def __init__(
        self,
        inputs: Inputs,
        streams: Sequence[Operand],
        settings: Sequence[Mapping[str, xr.DataArray]],
        whole: Hashable | None = None,
    ) -> None:
        """The dimension ``whole`` is not split."""
        self.sizes: dict[Hashable, int] = {}
        chunks: dict[Hashable, tuple[int, ...]] = {}
        for operand in streams:
            time, _ = time_index(operand)
            self.sizes |= {dim: n for dim, n in operand.values.sizes.items() if dim != time}
            chunks = {**operand.values.chunksizes, **chunks}
        for name, setting in (item for group in settings for item in group.items()):
            if setting.dims:
                self._admit(inputs, name, setting)
        self.dims = tuple(self.sizes)
        chunks.pop(whole, None)
        self.chunks = tuple(chunks.get(dim, (size,)) for dim, size in self.sizes.items())
        self.groups = list(product(*(range(len(sizes)) for sizes in self.chunks)))
        self._spans = [list(pairwise(accumulate(sizes, initial=0))) for sizes in self.chunks]

    def _admit(self, inputs: Inputs, name: str, setting: xr.DataArray) -> None:
        dataset = setting.coords.to_dataset()
        if along := time_dims(dataset, setting.dims):
            raise InputError(
                f"{name} varies along {along[0]!r}, but may only differ between sensors. Process "
                "each period by itself, with start= and end=."
            )
        inputs.add(replace(parameter(name, setting.variable), dataset=dataset))
        self.sizes.update(setting.sizes)

    def each(
        self, build: Callable[[dict[str, Any]], T], values: Mapping[str, xr.DataArray]
    ) -> list[T]:
        """An object for each sensor, in C order, from the settings' values for that sensor."""
        if not any(setting.dims for setting in values.values()):
            shared = build({name: setting.item() for name, setting in values.items()})
            return [shared] * math.prod(self.sizes.values())
        variables: list[Any] = [setting.variable for setting in values.values()]
        columns = [each.set_dims(self.sizes).values.ravel().tolist() for each in variables]
        return [build(dict(zip(values, row, strict=True))) for row in zip(*columns, strict=True)]

    def shape(self, group: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sizes[index] for sizes, index in zip(self.chunks, group, strict=True))

    def members(self, group: tuple[int, ...]) -> list[int]:
        """The numbers of a group's sensors, in C order."""
        numbers = np.zeros((), np.int64)
        for size, spans, index in zip(self.sizes.values(), self._spans, group, strict=True):
            numbers = numbers[..., None] * size + np.arange(*spans[index])
        return numbers.ravel().tolist()
