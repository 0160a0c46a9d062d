"""Gives the layers of a transformers cache room to grow, where stock copies them at every step.

The cache and its layers stay of their own classes. Their keys and values become views of a room,
whose positions are written once each, so a view that was handed out never changes. A layer whose
tensors are not the last that its room gave it, as after a crop or a reordering, gets a new room.
"""

import sys
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._host import is_plain_tensor
from .prelude import SIMPLE
from .reasons import Declined, Differs, is_library

HALVES = ("self_attention_cache", "cross_attention_cache")
LAYER_CLASSES = ("DynamicLayer", "DynamicSlidingWindowLayer")
LEAST_SPARE, SPARE_SHARE = 32, 1 / 16  # positions
OTHER_RELEASE = "its cache works unlike that of any release of transformers that mmm knows"

_SETTINGS = (*SIMPLE, type, torch.dtype, torch.device)

_known: dict[Hashable, bool] = {}  # whether each kind of update behaves as a Room does

Place = tuple[int, int]  # which half of the cache, and which layer


def halves_of(cache: Any) -> list[Any]:
    own = vars(cache)
    return [own[name] for name in HALVES] if HALVES[0] in own else [cache]


def signature(cache: Any) -> Hashable:
    """All that a step can read of a cache, besides what its layers hold."""
    state: list[Hashable] = [type(cache)]
    for name, x in vars(cache).items():
        if name in HALVES:
            x = signature(x), name == HALVES[1] and x.get_seq_length() == 1  # which is declined
        elif name == "layers":
            x = tuple(map(type, x))
        elif name == "is_updated":
            x = len(x), all(x.values())
        elif not isinstance(x, _SETTINGS):
            raise Declined(f"its cache holds {name!r}, which mmm does not know")
        state += name, x
    return tuple(state)


def _layer_classes(cache: Any) -> list[type]:
    return [type(layer) for half in halves_of(cache) for layer in half.layers]


def classes_of(cache: Any) -> set[type]:
    return {type(cache), *map(type, halves_of(cache)), *_layer_classes(cache)}


def has_past(cache: Any, index: int) -> bool:
    """Whether the block of this index is past its prompt. One with no layer shares another's."""
    own = halves_of(cache)[0]
    layers = getattr(own, "layers", None)
    if type(layers) is not list:
        raise Declined(f"its cache is a {type(own).__name__}, which mmm does not know")
    if not layers or (index >= len(layers) and getattr(own, "layer_class_to_replicate", None)):
        return False
    layer = layers[min(index, len(layers) - 1)]
    _check_class(type(layer))
    return bool(layer.get_seq_length())


def check_all_classes(cache: Any) -> None:
    for kind in _layer_classes(cache):
        _check_class(kind)


def _check_class(kind: type) -> None:
    if kind.__name__ not in LAYER_CLASSES or kind.__module__ != "transformers.cache_utils":
        raise Declined(f"its cache has a {kind.__name__}, and only dynamic ones are replayed")


def _window(layer: Any) -> tuple[int | None, bool]:
    """How many earlier tokens a query sees, and whether older ones are let go."""
    own = vars(layer)
    if "sliding_window" not in own:
        return None, False
    return own["sliding_window"] - 1, not own.get("record_past", False)


def _behaves_as_known(cache: Any, layer: Any) -> bool:
    """Tries the cache's own `update` on a few tokens, past a small window."""
    small, whole = object.__new__(type(layer)), object.__new__(type(cache))
    tokens = torch.arange(7.0).reshape(1, 1, 7, 1)
    vars(small).update(vars(layer), keys=tokens[:, :, :1], values=-tokens[:, :, :1])
    vars(small).pop("update", None)  # the recorder's
    vars(whole).update(vars(cache), layers=[small])
    if "sliding_window" in vars(small):
        small.sliding_window, small.cumulative_length = 4, 1
    reach, forgets = _window(small)
    for start, stop in ((1, 2), (2, 4), (4, 5), (5, 7)):
        before = dict(vars(small))
        seen = whole.update(tokens[:, :, start:stop], -tokens[:, :, start:stop], 0)
        visible = tokens[:, :, max(0, start - (reach or start)) : stop]
        kept = tokens[:, :, max(0, stop - (reach if reach and forgets else stop)) : stop]
        found, expected = (*seen, small.keys, small.values), (visible, -visible, kept, -kept)
        changed = {name for name, x in vars(small).items() if x is not before.get(name)}
        if not all(map(torch.equal, found, expected)) or small.get_seq_length() != stop:
            return False
        if changed != {"keys", "values", *(["cumulative_length"] if reach else [])}:
            return False
    return True


def check_layer(cache: Any, layer: Any) -> None:
    """`cache` is the half that holds it."""
    _check_class(kind := type(layer))
    updates = (type(cache).update, kind.update)
    is_stock = is_library(vars(sys.modules[type(cache).__module__]))
    if not (is_stock and all(is_library(getattr(x, "__globals__", {})) for x in updates)):
        raise Declined(OTHER_RELEASE)
    if getattr(cache, "offloading", False):
        raise Declined("its cache is offloaded")
    if vars(layer).get("sliding_window", 2) < 2:  # which transformers takes to keep every key
        raise Declined("its sliding window has no room for an earlier token")
    key = (*updates, kind.get_seq_length, _window(layer)[1])
    if key not in _known:
        try:
            _known[key] = _behaves_as_known(cache, layer)
        except Exception:
            _known[key] = False
    if not _known[key]:
        raise Declined(OTHER_RELEASE)


class Layout(NamedTuple):
    """Of one layer: all that does not change as it grows, but its class, which is in the
    signature."""

    attributes: int
    window: tuple[int | None, bool]
    dtype: torch.dtype
    batch: int
    heads: int
    widths: tuple[int, int]


def layout_of(layer: Any) -> Layout | None:
    keys, values = layer.keys, layer.values
    if not all(isinstance(x, Tensor) and is_plain_tensor(x) for x in (keys, values)):
        return None
    if keys.ndim != 4 or values.ndim != 4 or not keys.numel() * values.numel():
        return None
    if keys.shape[:3] != values.shape[:3] or keys.dtype != values.dtype:
        return None
    (batch, heads, _, width), attributes = keys.shape, len(vars(layer))
    widths = width, values.shape[3]
    return Layout(attributes, _window(layer), keys.dtype, batch, heads, widths)


class Extent(NamedTuple):
    """Of a room before a step. Native code is given the first four."""

    keys_at: int
    values_at: int
    capacity: int
    length: int  # that attention reads: with the new tokens, or all that is held if there are none
    held: int
    seen: int  # by a sliding window, in all


def _with_room(x: Tensor, spare: int) -> Tensor:
    if spare:  # zeros, since a pickle has all of it
        x = torch.cat((x, x.new_zeros((*x.shape[:2], spare, x.shape[3]))), 2)
    return x.contiguous()


class Room:
    """Positions `start` to `stop` of its two tensors are the layer's keys and values."""

    def __init__(self, layer: Any, layout: Layout, spare: int) -> None:
        self.layer, self.layout = layer, layout
        self.reach, self.forgets = layout.window
        self.start, self.stop = 0, layer.keys.shape[2]
        self.capacity = self.stop + spare
        self.tensors = [_with_room(x, spare) for x in (layer.keys, layer.values)]
        self.row_bytes = [x.shape[3] * x.element_size() for x in self.tensors]
        self.advance(0)

    def is_of(self, layer: Any) -> bool:
        own = vars(layer)
        return layer is self.layer and own["keys"] is self.keys and own["values"] is self.values

    def extent(self, layout: Layout, tokens: int) -> Extent | None:
        """None unless it is as the layer shows it, and has space."""
        (keys, values), (key_bytes, value_bytes) = self.tensors, self.row_bytes
        own, start, stop, reach = vars(self.layer), self.start, self.stop, self.reach
        keys_at, values_at = keys.data_ptr(), values.data_ptr()
        if (
            stop + tokens > self.capacity
            or layout != self.layout
            or len(own) != layout.attributes
            or (reach is not None and _window(self.layer) != layout.window)
            or self.keys.data_ptr() != keys_at + start * key_bytes
            or self.values.data_ptr() != values_at + start * value_bytes
        ):
            return None
        first = max(start, stop - reach) if tokens and reach is not None else start
        at = keys_at + first * key_bytes, values_at + first * value_bytes
        seen = own.get("cumulative_length", 0)
        return Extent(*at, self.capacity, stop + tokens - first, stop - start, seen)

    def advance(self, tokens: int) -> None:
        """Show the layer so many more positions, which native code has written."""
        layer, (keys, values) = self.layer, self.tensors
        self.stop += tokens
        if self.reach is not None and tokens:
            layer.cumulative_length += tokens
            if self.forgets:
                self.start = max(self.start, self.stop - self.reach)
        start, held = self.start, self.stop - self.start
        layer.keys = self.keys = keys.narrow(2, start, held)
        layer.values = self.values = values.narrow(2, start, held)


_rooms: weakref.WeakKeyDictionary[Any, dict[Place, Room]] = weakref.WeakKeyDictionary()


def rooms_for(
    cache: Any, needs: list[tuple[Place, Layout, int]]
) -> tuple[list[Room], list[Extent]]:
    """For each of these layers, one that has space for so many more tokens."""
    halves, known, rooms, extents = halves_of(cache), _rooms.setdefault(cache, {}), [], []
    for place, layout, tokens in needs:
        layer, room = halves[place[0]].layers[place[1]], known.get(place)
        is_kept = room is not None and room.is_of(layer)
        if not (room and is_kept and (extent := room.extent(layout, tokens))):
            if layout_of(layer) != layout:
                raise Differs
            # Beams are reordered at every step, so they would never use what is spare.
            may_grow = room is None or is_kept
            spare = max(LEAST_SPARE, int(layer.keys.shape[2] * SPARE_SHARE)) * may_grow
            room = known[place] = Room(layer, layout, tokens and tokens + spare)
            if not (extent := room.extent(layout, tokens)):
                raise Differs
        rooms.append(room)
        extents.append(extent)
    return rooms, extents
