"""`manifold.weights`: a pytree of arrays, or a file of them. Nothing is ever unpickled."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from georce.errors import InputError
from georce.geometry.backend.arrays import jax, jnp
from georce.tensors import without_tensor

# For each kind of pickled file: the two lines that convert it, and the suffix of what they write.
FROM_TORCH = (
    "import torch, safetensors.torch; "
    "s = torch.load(open({old!r}, 'rb'), 'cpu', weights_only=False); "
    "s = s if isinstance(s, dict) else s.state_dict()\n"
    "s = s.get('state_dict') or s.get('model_state_dict') or s.get('model') or s; "
    "safetensors.torch.save_file({{k: v.contiguous().clone() for k, v in s.items()}}, {new!r})",
    ".safetensors",
)
_FLATTENED = (
    "\nnumpy.savez({new!r}, **{{jax.tree_util.keystr(k, simple=True, separator='.'): v "
    "for k, v in jax.tree.leaves_with_path(tree)}})"
)
FROM_PICKLE = (
    "import jax, numpy, pickle; tree = pickle.load(open({old!r}, 'rb'))" + _FLATTENED,
    ".npz",
)
FROM_NPY = (
    "import jax, numpy; tree = numpy.load({old!r}, allow_pickle=True).tolist()" + _FLATTENED,
    ".npz",
)
FROM_NPZ = (
    "import jax, numpy; tree = {{k: v.tolist() if v.dtype == object else v "
    "for k, v in numpy.load({old!r}, allow_pickle=True).items()}}" + _FLATTENED,
    ".npz",
)
# PyTorch's files began with this pickled number before they became archives.
LEGACY_TORCH = b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19"


def read_weights(weights: Any) -> Any:
    """With NumPy's arrays as its leaves. A file gives a dictionary."""
    if isinstance(weights, str | Path):
        try:
            weights = _read(Path(weights))
        except InputError:
            raise
        except Exception as error:  # safetensors has an exception of its own
            raise InputError(
                f"manifold.weights: cannot read {weights} as .safetensors or .npz: {error}"
            ) from error
    return None if weights is None else jax.tree.map(_on_host, weights)


def in_precision(tree: Any, precision: str) -> Any:
    """A copy in which every array of floats has that type, as a convolution demands."""

    def converted(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        is_float = is_array and jnp.issubdtype(leaf.dtype, jnp.floating)
        return leaf.astype(precision) if is_float and leaf.dtype != precision else leaf

    return jax.tree.map(converted, tree)


def _on_host(leaf: Any) -> Any:
    """Parameters that are being differentiated have no values yet, and a model has other leaves."""
    if isinstance(leaf, jax.core.Tracer) or callable(leaf) or isinstance(leaf, str):
        return leaf
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    array = np.asarray(without_tensor(leaf))
    if array.dtype in (jnp.bfloat16, "V2"):  # NumPy saves the first as the second
        return array.view(jnp.bfloat16).astype(np.float32)
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def _read(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        head = file.read(128)
    if head[8:9] == b"{" and not any(head[4:8]):
        from safetensors.numpy import load_file

        _ = jnp.bfloat16  # NumPy learns of this type from JAX
        return load_file(path)
    if head.startswith(b"\x80"):
        raise _pickled(path, *(FROM_TORCH if LEGACY_TORCH in head else FROM_PICKLE))
    if head.startswith(b"\x93NUMPY") and b"'|O'" in head:
        raise _pickled(path, *FROM_NPY)
    if head.startswith(b"version https://git-lfs"):
        raise ValueError("it only points to the weights. Fetch them with `git lfs pull`")
    if not head.startswith(b"PK"):
        raise ValueError("it is neither" if head else "it is empty")
    with zipfile.ZipFile(path) as archive:
        if any(name.endswith("data.pkl") for name in archive.namelist()):
            raise _pickled(path, *FROM_TORCH)
    with np.load(path, allow_pickle=False) as arrays:
        try:
            return dict(arrays)
        except ValueError as error:
            raise _pickled(path, *FROM_NPZ) if "allow_pickle" in str(error) else error from None


def _pickled(path: Path, lines: str, suffix: str) -> InputError:
    new = path.with_suffix(suffix)
    while new.exists():
        new = new.with_suffix(f".converted{suffix}")
    code = lines.format(old=str(path), new=str(new)).replace("\n", "\n  ")
    return InputError(
        f"manifold.weights: {path} is pickled, so opening it could run code. If you trust it, "
        f"convert it in Python, and give {new.name} instead:\n  {code}"
    )
