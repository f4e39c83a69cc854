"""The level of an interval, as R spells it and as statsmodels does."""

from scipy import special

from .._errors import between, warn


def normal_quantile(level: float) -> float:
    """Return 1.96 for 0.95. A level below one half is most likely a mix-up with alpha."""
    if between("level", level, 0, 1) < 0.5:
        warn(
            [
                f"These are {100 * level:g}% intervals. For {100 * (1 - level):g}%, pass "
                f"level={1 - level:g}, or alpha={level:g} where the argument is alpha."
            ]
        )
    return float(special.ndtri(0.5 + level / 2))


def level_of_alpha(alpha: float) -> float:
    return 1 - between("alpha", alpha, 0, 1)
