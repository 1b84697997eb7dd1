"""SASRec's network: causal self-attention over a sequence of items. Its parameters are views of one vector."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding, layer_norm, linear, scaled_dot_product_attention

from kmtorch.core.randomness import normal


class Dropout(NamedTuple):
    """The masks come from a ``generator`` on the network's device."""

    rate: float
    generator: torch.Generator

    def __call__(self, x: Tensor) -> Tensor:
        keep = torch.rand(x.shape, generator=self.generator, device=x.device) >= self.rate
        return x * (keep.to(x) / (1 - self.rate))


@dataclass(frozen=True)
class Network:
    """``blocks`` of attention and of a feed-forward layer, each normalised on the way in, with a residual around it."""

    n_items: int
    dim: int
    blocks: int
    heads: int
    length: int

    def _shapes(self) -> dict[str, tuple[int, ...]]:
        dim = self.dim
        shapes: dict[str, tuple[int, ...]] = {"items": (self.n_items, dim), "positions": (self.length, dim)}
        for block in range(self.blocks):
            shapes |= {f"attention_norm{block}": (2, dim), f"feed_norm{block}": (2, dim)}
            for name, width in (("inputs", 3 * dim), ("outputs", dim), ("hidden", dim), ("feed", dim)):
                shapes |= {f"{name}{block}": (width, dim), f"{name}_bias{block}": (width,)}
        return shapes | {"last_norm": (2, dim)}

    @property
    def size(self) -> int:
        return sum(map(math.prod, self._shapes().values()))

    def named(self, vector: Tensor) -> dict[str, Tensor]:
        shapes = self._shapes()
        parts = vector.split([math.prod(shape) for shape in shapes.values()])
        return {name: part.view(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)}

    def first_weights(self, generator: torch.Generator, like: Tensor) -> Tensor:
        """Glorot's normal for the matrices. A norm has a gain of 1 in its first row, and its shift in the second."""
        vector = like.new_zeros(self.size)
        for name, part in self.named(vector).items():
            if "norm" in name:
                part[0] = 1
            elif part.dim() == 2:
                part.copy_(normal(generator, *part.shape, like=like) * math.sqrt(2 / sum(part.shape)))
        return vector

    def states(self, weights: dict[str, Tensor], items: Tensor, dropout: Dropout | None = None) -> Tensor:
        """The state (B, L, dim) after each of the ``items`` (B, L). Sequences are padded in front with -1."""
        drop = dropout or (lambda x: x)
        batch, length = items.shape
        x = embedding(items.clamp_min(0), weights["items"]) * self.dim**0.5
        x = drop(x + weights["positions"][self.length - length :])
        places = torch.arange(length, device=items.device)
        # Padding attends to itself, so that no row of the attention is empty.
        visible = ((places[:, None] > places) & (items >= 0)[:, None]) | (places[:, None] == places)

        def dense(name: str, block: int, inputs: Tensor) -> Tensor:
            return linear(inputs, weights[f"{name}{block}"], weights[f"{name}_bias{block}"])

        def normed(name: str, inputs: Tensor) -> Tensor:
            return layer_norm(inputs, (self.dim,), *weights[name])

        for block in range(self.blocks):
            projected = dense("inputs", block, normed(f"attention_norm{block}", x))
            queries, keys, values = projected.view(batch, length, 3, self.heads, -1).permute(2, 0, 3, 1, 4)
            attended = scaled_dot_product_attention(queries, keys, values, visible[:, None])
            x = x + drop(dense("outputs", block, attended.transpose(1, 2).flatten(2)))
            hidden = drop(dense("hidden", block, normed(f"feed_norm{block}", x)).relu())
            x = x + drop(dense("feed", block, hidden))
        return normed("last_norm", x)
