"""mmm multiplies by position. Labels that match, but in another order, would then be mismatched."""

from typing import Any

Labels = tuple[Any, ...]  # for each axis a pandas Index, or None


def labels_of(value: Any) -> Labels:
    """Of a pandas, Dask DataFrame or xarray object, or of a Prepared made from one. Else ()."""
    for kind in type(value).__mro__:
        package = kind.__module__.partition(".")[0]
        if package == "pandas":
            return tuple(getattr(value, "axes", ()))
        if package == "xarray" and hasattr(kind, "indexes"):
            return tuple(map(value.indexes.get, value.dims))
        if package == "dask" and kind.__name__ == "DataFrame":
            return (None, value.columns)
        if package == "mmm":
            return getattr(value, "_labels", ())
    return ()


def check_order(first: Labels, second: Labels, first_name: str, second_name: str) -> None:
    """Compares the axes in pairs, from the last, as they broadcast."""
    for ours, theirs in zip(reversed(first), reversed(second), strict=False):
        if ours is None or theirs is None or len(ours) != len(theirs) or ours.equals(theirs):
            continue
        if ours.nlevels == theirs.nlevels and ours.isin(theirs).all() and theirs.isin(ours).all():
            raise ValueError(
                f"{first_name} and {second_name} have the same labels in another order, and mmm "
                f"goes by position; align {second_name} first with .loc[] or .sel(), or pass its "
                ".to_numpy() to ignore the labels"
            )


def check_product(a: object, b: object, masks: tuple[object, ...], names: str = "ab") -> None:
    """`masks` are those of A, B and the result."""
    left, right = labels_of(a), labels_of(b)
    check_order(left[-1:], right[-2:][:1], *names)
    check_order(left[:-2], right[:-2], *names)
    result = (*left[-2:-1], *right[-2:][1:]) if left and right else ()
    owners = zip((left, right, result), (*names, "the result"), strict=True)
    for (own, owner), mask, name in zip(
        owners, masks, ("a_mask", "b_mask", "out_mask"), strict=True
    ):
        if own:
            check_order(own, labels_of(mask), owner, name)
