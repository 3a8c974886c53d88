"""An exogenous latent's density under a mixture, beside the normal one."""

import numpy as np
from matplotlib.axes import Axes

from pyomo_sem.algebra.tape import Array
from pyomo_sem.arguments import choose
from pyomo_sem.inference.results import Results
from pyomo_sem.language.structure import chosen_groups
from pyomo_sem.report import drawing as d
from pyomo_sem.report.mixtures import components_of

_GRID = 601
# In sds, of the whole and of each component.
_REACH, _REACH_OF_A_COMPONENT = 3.2, 2.5


def _normal(x: Array, mean: Array, sd: Array) -> Array:
    return np.asarray(np.exp(-(((x - mean) / sd) ** 2) / 2) / sd / np.sqrt(2 * np.pi))


def draw_density(ax: Axes, results: Results, latent: object = None, group: object = None) -> None:
    number = chosen_groups(results.spec, group)[0]
    found = components_of(results)[number]
    j = 0 if latent is None else choose("exogenous latent", latent, found.latents)
    means, sds = found.means[:, j, None], found.sds[:, j, None]
    centre, covariance, skewness, kurtosis = (own[j] for own in found.whole())
    sd, sides = np.sqrt(covariance[j]), np.array([-1, 1])
    ends = np.append(means + _REACH_OF_A_COMPONENT * sds * sides, centre + _REACH * sd * sides)
    grid = np.linspace(ends.min(), ends.max(), _GRID)
    parts, shade = found.shares[:, None] * _normal(grid, means, sds), d.colour(0)
    ax.fill_between(grid, parts.sum(axis=0), color=shade, alpha=0.12, lw=0)
    (whole,) = ax.plot(grid, parts.sum(axis=0), color=shade, lw=1.8, gid="density", zorder=3)
    entries = [(whole, "fitted density")]
    if len(parts) > 1:
        thin = ax.plot(grid, parts.T, color=d.GREY, lw=0.8, gid="component")
        (normal,) = ax.plot(grid, _normal(grid, centre, sd), "--", color=d.colour(1), gid="normal")
        entries += [(thin[0], "components"), (normal, "normal")]
    ax.set(xlim=(grid[0], grid[-1]), ylim=(0, None))
    name, shape = found.latents[j], (d.short(round(own, 2) + 0) for own in (skewness, kurtosis))
    d.set_labels(ax, name, "density")
    d.fit_title(
        ax, results, [number], "{}: skewness {}, kurtosis {}".format(d.clipped(name), *shape)
    )
    d.legend(ax, entries, columns=3)
