"""The pictures of the studies. They are drawn from the published tables, so the two agree."""

import re
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

BENCHMARKS = Path(__file__).parents[1] / "benchmarks"
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "0.6"


def table(study, title):
    """Return the first of a study's tables whose title begins so."""
    text = (BENCHMARKS / f"{study}.md").read_text()
    found = re.search(rf"^## {re.escape(title)}.*\n\n((\|.*\n)+)", text, re.MULTILINE)
    lines = found[1].splitlines()
    heading, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return pd.DataFrame(rows, columns=heading)


def numbers(cells, position=0):
    """Return one number from each cell, or NaN if it is empty."""
    return cells.str.findall(r"[\d.]+").str[position].astype(float).to_numpy()


def panels(columns, width=8.0, height=3.2, **options):
    return plt.subplots(1, columns, figsize=(width, height), layout="constrained", **options)


def drift():
    natural = table("drift", "Natural targets used for tuning").assign(Scene="Natural")
    rows = pd.concat([natural, table("drift", "Tilted and exact targets used for tuning")])
    figure, (error, coverage) = panels(2)
    estimators = {
        "regression imputation": ("Regression imputation", GREY),
        "flexible": ("The default", ORANGE),
        "with drift": ("drift=True", BLUE),
    }
    for j, (name, (label, colour)) in enumerate(estimators.items()):
        own, at = rows[rows["Estimator"] == name], np.arange(3)
        error.bar(at + (j - 1) / 4, numbers(own["Mean error"]), 0.23, color=colour, label=label)
        coverage.bar(at + (j - 1.5) / 4, numbers(own["Coverage"]), 0.23, color=colour)
    coverage.axhline(0.95, color="0.2", ls=":", lw=1)
    error.set(title="Mean absolute error, in standard deviations")
    coverage.set(title="Coverage, against the aim of 95%", xlim=(-0.5, 2.5))
    for ax in error, coverage:
        ax.set_xticks(range(3), rows["Scene"].unique())
    figure.legend(loc="outside lower center", ncols=3)


def pilot():
    sets = table("drift", "Pilots with a black-box score").groupby("Data", sort=False)
    figure, axes = panels(len(sets), height=2.7, sharey=True)
    for ax, (name, own) in zip(axes, sets, strict=True):
        for j, (label, colour) in enumerate([("pilot=", BLUE), ("PPI++", ORANGE)]):
            coverage = numbers(own["Coverage: ours, PPI++"], j)
            ax.plot(own["Labels"].tolist(), coverage, "os"[j] + "-", color=colour, label=label)
        ax.axhline(0.95, color="0.2", ls=":", lw=1)
        ax.set(title=name, xlabel="Labels")
    axes[0].set(ylabel="Coverage")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def coverage():
    ax = panels(1, 6.4, 3.4)[1]
    kinds = {"Simulated designs": BLUE, "Real rows": GREY, "Hard designs": ORANGE}
    for (kind, colour), marker in zip(kinds.items(), "os^", strict=True):
        rows = table("accuracy", kind)
        warned, covered = numbers(rows["Warned"]), numbers(rows["Coverage"])
        ax.plot(warned, covered, marker, color=colour, label=kind, alpha=0.8)
        for name, x, y in zip(rows["Design"], warned, covered, strict=True):
            if y < 0.91:
                ax.annotate(name, (x, y), (-7, -3), textcoords="offset points", ha="right")
    ax.axhline(0.95, color="0.2", ls=":", lw=1)
    ax.set(xlabel="Fits with a warning, in percent", ylabel="Coverage of the mean")
    ax.legend(loc="lower left")


def designs():
    figure, axes = panels(2, 8.6, 3.2)
    parts = [
        (
            "Conditioning variables",
            table("given_variables", "Real rows, with conditioning variables"),
            "Coverage with no conditioning",
        ),
        ("Sampling designs", table("surveys", "A number"), "Ignored: coverage"),
    ]
    for ax, (title, rows, ignored) in zip(axes, parts, strict=True):
        names, without, declared = rows["Design"], numbers(rows[ignored]), numbers(rows["Coverage"])
        ax.hlines(names, without, declared, color="0.85")
        ax.plot(without, names, "s", color=ORANGE, label="Ignored")
        ax.plot(declared, names, "o", color=BLUE, label="Declared")
        ax.axvline(0.95, color="0.2", ls=":", lw=1)
        ax.set(title=title, xlabel="Coverage", xlim=(-0.05, 1.03), ylim=(len(rows) - 0.5, -0.5))
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2)


def consistency():
    figure, axes = panels(3, 8.6, 3.0)
    titles = {"paper": "The paper's design", "gamma": "A rising gamma", "count": "A rising count"}
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        rows = table("consistency", f"Bias against the sample size: {name}")
        rows = rows[rows["Working model"] == "GLM"]
        for (solver, guess), own in rows.groupby(["Solver", "Guess"]):
            sizes = own["Rows"].str.replace(",", "").astype(int)
            bias = own["Bias of the mean"].str.split().str[0].astype(float)
            error = numbers(own["Bias of the mean"], 1)
            style = {"fmt": "o-" if guess == "flat" else "s--", "label": f"{solver}, {guess} guess"}
            colour = BLUE if solver == "default" else ORANGE
            ax.errorbar(sizes, bias, 2 * error, color=colour, **style)
        ax.axhline(0, color="0.2", ls=":", lw=1)
        ax.set(title=title, xscale="log", xlabel="Rows in all")
    axes[0].set(ylabel="Bias of the mean")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)


def paper(term):
    """The paper's Figure 1 or 2: box plots of its seven estimators, and of our default."""
    rows = table("paper", "The estimates' least value").iloc[[*range(7), -1]]
    names = rows["Estimator"].str.replace("*", "")
    axes = panels(2, 8.6, 3.6, sharex=True, sharey=True)[1]
    for ax, n in zip(axes, (500, 1000), strict=True):
        figures = np.array([numbers(rows[f"{term}, n = {n}"], j) for j in range(5)]).T
        keys = "whislo", "q1", "med", "q3", "whishi"
        boxes = [dict(zip(keys, each, strict=True)) for each in figures]
        ax.bxp(boxes, orientation="horizontal", showfliers=False, medianprops={"color": BLUE})
        ax.axvline(1, color=ORANGE, ls=":", lw=1)
        ax.set(title=f"n = {n:,}", xlabel=f"Estimate of the {term.lower()}, whose true value is 1")
    axes[0].set_yticks(range(1, len(rows) + 1), names)
    axes[0].invert_yaxis()


FIGURES = {
    f"study-{each.__name__}": each for each in (drift, pilot, coverage, designs, consistency)
}
FIGURES |= {f"study-paper-{term.lower()}": partial(paper, term) for term in ("Mean", "Median")}
