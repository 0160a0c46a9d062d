"""Shows the recorder what a step does with the layers of its cache."""

import contextlib
import functools
import operator
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from torch import Tensor

from ..cache import Place, check_layer, halves_of, layout_of, signature
from ..lowering.attention import past_of
from ..lowering.graph import Append
from ..prelude import CacheLength, Call, Node
from ..reasons import Declined
from .lengths import Length, plain

if TYPE_CHECKING:
    from .recorder import Recorder

SIDE_EFFECT = "it changes the cache by other means than its update"


class LayerSpies:
    def __init__(self, recorder: "Recorder", cache: Any) -> None:
        self._recorder, self._cache, self._signature = recorder, cache, signature(cache)
        self._halves = halves_of(cache)
        self._layers: dict[Place, Any] = {
            (half, index): layer
            for half, own in enumerate(self._halves)
            for index, layer in enumerate(own.layers)
        }
        self._expected = {place: dict(vars(layer)) for place, layer in self._layers.items()}
        self._before = dict(self._expected)

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        translator = self._recorder.translator
        try:
            for place, layer in self._layers.items():
                own = vars(layer)
                if "update" in own:
                    self._recorder.decline("its cache has an update of its own")
                    continue
                own["update"] = functools.partial(
                    self._update, place, getattr(layer, "update", None)
                )
                if type(own.get("cumulative_length")) is int:
                    seen = CacheLength(place, "seen")
                    own["cumulative_length"] = Length(layer.cumulative_length, seen, self._recorder)
                for tensor in (own.get("keys"), own.get("values")):
                    translator.unmet[id(tensor)] = functools.partial(self._meet, place)
            yield
        finally:
            for place, layer in self._layers.items():
                own = vars(layer)
                if "update" not in self._expected[place]:
                    own.pop("update", None)
                own.update((name, plain(x)) for name, x in list(own.items()))

    def undo(self) -> None:
        for place, layer in self._layers.items():
            vars(layer).clear()
            vars(layer).update(self._before[place])

    def finish(self, measured: set[Place]) -> None:
        for (half, index), layer in self._layers.items():
            own, expected = vars(layer), self._expected[half, index]
            same = own.keys() == expected.keys() and all(
                map(operator.is_, own.values(), expected.values())
            )
            if not same or self._halves[half].layers[index] is not layer:
                raise Declined(SIDE_EFFECT)
        if signature(self._cache) != self._signature:
            raise Declined(SIDE_EFFECT)
        for place in measured:
            self._enter(place)

    def _enter(self, place: Place) -> None:
        layers, layer = self._recorder.graph.layers, self._layers[place]
        if place not in layers:
            check_layer(self._halves[place[0]], layer)
            if (layout := layout_of(layer)) is None:
                raise Declined("its cache was empty, or is not laid out by head and position")
            layers[place] = layout._replace(attributes=len(self._expected[place])), 0

    def _show(self, place: Place, tensors: tuple[Tensor, Tensor], length: Node) -> None:
        for half, tensor in enumerate(tensors):
            self._recorder.translator.give_meaning(
                tensor, past_of(place, half, tensor.shape, length)
            )

    def _meet(self, place: Place) -> None:
        self._enter(place)
        layer = self._layers[place]
        self._show(place, (layer.keys, layer.values), CacheLength(place, "held"))

    def _update(
        self,
        place: Place,
        update: Any,
        keys: Tensor,
        values: Tensor,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        recorder, own = self._recorder, vars(self._layers[place])
        if type(seen := own.get("cumulative_length")) is Length:
            own["cumulative_length"] = seen.value
        with recorder.unobserved():
            if recorder.is_recording:
                with recorder.attempt():
                    self._append(place, keys, values)
            result = update(keys, values, *args, **kwargs)
            if recorder.is_recording:
                self._show_update(place, result, keys.shape[2], seen)
        return result

    def _show_update(self, place: Place, result: Any, tokens: int, seen: object) -> None:
        own, before = vars(self._layers[place]), self._before[place]
        self._show(place, result, CacheLength(place, "length"))
        self._expected[place] = {name: own[name] for name in before}
        for name, visible in zip(("keys", "values"), result, strict=True):
            longer = max(visible, own[name], key=Tensor.numel)  # so that the old ones are freed
            before[name] = longer.narrow(2, 0, before[name].shape[2])
        if type(seen) is Length:
            source = Call(operator.add, seen.source, tokens)
            own["cumulative_length"] = Length(own["cumulative_length"], source, self._recorder)

    def _append(self, place: Place, keys: Tensor, values: Tensor) -> None:
        graph, translator = self._recorder.graph, self._recorder.translator
        self._enter(place)
        (layout, earlier), tokens, layer = graph.layers[place], keys.shape[2], self._layers[place]
        if earlier or place in translator.followed:
            raise Declined("it uses a layer of the cache before it updates it, or updates it twice")
        for x, width in zip((keys, values), layout.widths, strict=True):
            if x.shape != (layout.batch, layout.heads, tokens, width) or x.dtype != layout.dtype:
                raise Declined("its new keys or values are unlike those in the cache")
        if (
            layer.keys is not self._expected[place]["keys"]
            or layer.values is not self._expected[place]["values"]
        ):
            raise Declined(SIDE_EFFECT)
        for old in (layer.keys, layer.values):
            translator.unmet.pop(id(old), None)
            translator.meanings.pop(id(old), None)
        graph.layers[place] = layout, tokens
        graph.steps.append(
            Append(place, *(graph.dense(translator.value(x)) for x in (keys, values)))
        )
