"""A learning curve as a picture."""

from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullFormatter


def draw_curve(
    curve: dict[int, float], title: str, unit: str, paper_mae: float, path: Path
) -> None:
    """`curve` is the validation MAE by epoch. The paper gives only its final test MAE."""
    figure = Figure((6.5, 3.4), dpi=130, layout="constrained")
    axes = figure.subplots()
    epochs = sorted(curve)
    marker = "o" if len(epochs) <= 40 else ""
    axes.plot(epochs, [curve[e] for e in epochs], marker=marker, label="this run, validation")
    axes.axhline(paper_mae, color="#b5541c", linestyle="--", label="the paper's final, test")
    axes.set(xlabel="Epoch", ylabel=f"MAE, {unit}", yscale="log", xlim=(0, None))
    axes.set_title(title, loc="left")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    axes.yaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_minor_formatter(NullFormatter())
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    axes.legend(frameon=False)
    figure.savefig(path)
