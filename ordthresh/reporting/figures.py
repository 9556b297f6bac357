"""What all plots share: the late import of matplotlib, and labels that stay text."""

from typing import Any

from ordthresh.reporting.escaping import latex_text


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib. Install it, or install ordthresh with its extra 'plot'."
        ) from error
    return plt


def figure_and_axes(ax: Any = None, size: tuple[float, float] = (6.4, 4.4)) -> tuple[Any, Any]:
    """The user's axes and their figure, or new ones."""
    if ax is not None:
        return ax.figure, ax
    return pyplot().subplots(figsize=size, layout="constrained")


def plain(label: Any) -> str:
    """A label that matplotlib prints as it is, instead of reading '$...$' as mathematics."""
    settings = pyplot().rcParams
    if settings["text.usetex"]:
        return "\n".join(map(latex_text, str(label).split("\n")))
    text = str(label).replace("$", r"\$") if settings["text.parse_math"] else str(label)
    # A legend skips labels that start with an underscore.
    return " " + text if text.startswith("_") else text


def panel_title(variable: str, label: str) -> str:
    """A word speaks for itself, but "0" and "True" do not say of what."""
    is_bare = label in ("True", "False") or not any(map(str.isalpha, label))
    return plain(f"{variable} = {label}" if is_bare and variable else label)
