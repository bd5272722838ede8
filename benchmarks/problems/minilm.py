"""A pretrained sentence encoder, and two tasks on which to fine-tune it.

The weights are those of `sentence-transformers/all-MiniLM-L6-v2`, a BERT of 23 million parameters.
The sentences come from the docstrings of the installed SciPy and scikit-learn.
"""

import ast
import functools
import re
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from huggingface_hub import hf_hub_download
from safetensors.numpy import load_file
from tokenizers import Tokenizer

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
LAYERS, HEADS, WIDTH = 6, 12, 384
TOKENS, RANK = 16, 8

Weights = dict[str, jax.Array]
Data = tuple[np.ndarray, np.ndarray]


@functools.cache
def pretrained() -> Weights:
    stored = load_file(hf_hub_download(MODEL, "model.safetensors"))
    return {k: jnp.asarray(v) for k, v in stored.items() if not re.search("pooler|_ids", k)}


def encode(weights: Weights, tokens: jax.Array) -> jax.Array:
    """The mean of the last layer over the tokens that are no padding."""

    def dense(name: str, x: jax.Array) -> jax.Array:
        y = x @ weights[f"{name}.weight"].T + weights[f"{name}.bias"]
        if f"{name}.up" in weights:  # LoRA.
            y += x @ weights[f"{name}.down"] @ weights[f"{name}.up"]
        return y

    def norm(name: str, x: jax.Array) -> jax.Array:
        x = jax.nn.standardize(x, epsilon=1e-12)
        return x * weights[f"{name}.LayerNorm.weight"] + weights[f"{name}.LayerNorm.bias"]

    present = tokens > 0
    x = weights["embeddings.word_embeddings.weight"][tokens]
    x += weights["embeddings.position_embeddings.weight"][: tokens.shape[1]]
    x = norm("embeddings", x + weights["embeddings.token_type_embeddings.weight"][0])
    x = x.reshape(-1, WIDTH)
    for layer in (f"encoder.layer.{k}" for k in range(LAYERS)):
        query, key, value = (
            dense(f"{layer}.attention.self.{part}", x).reshape(*tokens.shape, HEADS, -1)
            for part in ("query", "key", "value")
        )
        mixed = jax.nn.dot_product_attention(query, key, value, mask=present[:, None, None])
        x += dense(f"{layer}.attention.output.dense", mixed.reshape(x.shape))
        x = norm(f"{layer}.attention.output", x)
        hidden = jax.nn.gelu(dense(f"{layer}.intermediate.dense", x), approximate=False)
        x = norm(f"{layer}.output", x + dense(f"{layer}.output.dense", hidden))
    return x.reshape(*tokens.shape, WIDTH).mean(axis=1, where=present[..., None])


def loss(trained: Weights, frozen: Weights, tokens: jax.Array, labels: jax.Array) -> jax.Array:
    logits = encode(frozen | trained, tokens) @ trained["head.weight"] + trained["head.bias"]
    return optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()


def start(seed: int, classes: int, lora: bool) -> tuple[Weights, Weights]:
    """The trained and the frozen weights. LoRA adapts the queries and the values."""
    rng = np.random.default_rng(seed)
    new = {"head.weight": rng.normal(0, 0.02, (WIDTH, classes)), "head.bias": np.zeros(classes)}
    for layer in range(LAYERS if lora else 0):
        for name in (f"encoder.layer.{layer}.attention.self.{p}" for p in ("query", "value")):
            new[f"{name}.down"] = rng.normal(0, WIDTH**-0.5, (WIDTH, RANK))
            new[f"{name}.up"] = np.zeros((RANK, WIDTH))
    new = jax.tree.map(jnp.float32, new)
    return (new, pretrained()) if lora else (new | pretrained(), {})


def _sentences(package: str, part: str = "") -> Iterator[str]:
    """Those of at least eight plain words, in the docstrings of a package's modules."""
    for path in sorted(Path(find_spec(package).origin).parent.joinpath(part).rglob("*.py")):
        if "tests" in path.parts:
            continue
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
                text = " ".join((ast.get_docstring(node) or "").replace("`", "").split())
                yield from re.findall(r"\b[A-Z][a-z]*(?: [\w'-]+,?){7,}", text)


def _tokenised(labelled: dict[str, int]) -> Data:
    """In random order, and with no two rows alike, so that held-out rows are new."""
    tokenizer = Tokenizer.from_file(hf_hub_download(MODEL, "tokenizer.json")).compile()
    tokens = np.zeros((len(labelled), TOKENS), np.int32)
    for row, sentence in zip(tokens, labelled, strict=True):
        *words, end = filter(None, tokenizer.encode(sentence).ids)
        kept = [*words[: TOKENS - 1], end]
        row[: len(kept)] = kept
    rows = np.random.default_rng(0).permutation(np.unique(tokens, axis=0, return_index=True)[1])
    return tokens[rows], np.array(list(labelled.values()))[rows]


def _subjects() -> Data:
    """Which part of SciPy a sentence describes."""
    parts = "stats signal linalg optimize sparse interpolate special integrate spatial ndimage io"
    labelled = enumerate(_sentences("scipy", part) for part in parts.split())
    return _tokenised({sentence: label for label, each in labelled for sentence in each})


def _misprints() -> Data:
    """Whether a sentence is whole, or a word is swapped with the next, left out or foreign."""
    rng, labelled = np.random.default_rng(0), {}
    sentences = [sentence.split() for sentence in dict.fromkeys(_sentences("sklearn"))]
    for words in sentences:
        label, k = rng.integers(4), rng.integers(1, 7)
        foreign = rng.choice(sentences[rng.integers(len(sentences))])
        pair = (words[k : k + 2], [words[k + 1], words[k]], [words[k + 1]], [foreign, words[k + 1]])
        labelled[" ".join([*words[:k], *pair[label], *words[k + 2 :]])] = label
    return _tokenised(labelled)


class Task(NamedTuple):
    name: str
    load: Callable[[], Data]


# The constants of `auto_adam` were chosen on the first, and the second played no part in that.
DEVELOPMENT = Task("subjects", functools.cache(_subjects))
HELD_OUT = Task("misprints", functools.cache(_misprints))
