"""PyTorch's tensors as NumPy's arrays, without importing PyTorch."""

from typing import Any


def is_tensor(values: Any) -> bool:
    return hasattr(values, "detach") and hasattr(values, "is_cuda")


def without_tensor(values: Any) -> Any:
    """A tensor as an array, in float32 if its floats are shorter. Anything else stays as it is."""
    if not is_tensor(values):
        return values
    tensor = values.detach().cpu().resolve_conj()
    is_short = tensor.is_floating_point() and tensor.itemsize < 4
    return (tensor.float() if is_short else tensor).to_dense().numpy()
