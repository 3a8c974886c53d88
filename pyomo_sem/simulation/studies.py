"""Monte Carlo studies: many samples of a design, each fitted by the same methods."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pyomo_sem.arguments import check_count, check_replicates, explaining_keywords
from pyomo_sem.data.writing import PathName
from pyomo_sem.errors import ModelError, did_you_mean, listing, warn
from pyomo_sem.estimators.registry import ESTIMATORS, METHODS, refuse_other_outcomes
from pyomo_sem.language import Spec, parse, resolve
from pyomo_sem.language.outcomes import ordinal_columns
from pyomo_sem.model import Model
from pyomo_sem.options import WEIGHT_OPTIONS, Options, spelt_as_known
from pyomo_sem.parallel import check_jobs, run_tasks
from pyomo_sem.simulation.checkpoint import Checkpoint
from pyomo_sem.simulation.design import NO_KEYWORDS, Design, DesignLike, find_design
from pyomo_sem.simulation.outcome import Study
from pyomo_sem.simulation.population import Population
from pyomo_sem.simulation.published import published_figures
from pyomo_sem.simulation.sampling import draw_values, evaluate_on
from pyomo_sem.simulation.trials import Plan, run_sample
from pyomo_sem.simulation.values import check_known, table_of
from pyomo_sem.solving.profiles import Profile
from pyomo_sem.solving.registry import find_profile


def _listed(what: str, given: Any) -> list[Any]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not values or not all(map(np.isscalar, values)):
        raise ModelError(f"{what} must be one value or a list of them, not {given!r}.")
    return list(dict.fromkeys(values))


def _method_name(given: object) -> str:
    if name := spelt_as_known(str(given), METHODS):
        return name
    raise ModelError(
        f"There is no method {given!r}.{did_you_mean(str(given), METHODS)} "
        f"Choose from {', '.join(METHODS)}."
    )


def _method_options(
    names: Sequence[str],
    profile: Profile,
    weight_options: Mapping[str, Any],
    ml_options: Mapping[str, Any],
    starts: int,
    loss: str,
) -> dict[str, Options]:
    """Each method gets those of the options that it has."""
    known = {option: None for name in names for option in WEIGHT_OPTIONS.get(name, ())}
    check_known(weight_options, known, "weight option of these methods")
    taking = [name for name in names if ESTIMATORS[METHODS[name]["estimator"]].takes_ml_options]
    if ml_options and not taking:
        raise ModelError(
            "ml_options apply only to the methods 'ml' and 'laplace'. Add one, or drop them."
        )
    methods = {}
    for name in names:
        own = {k: v for k, v in weight_options.items() if k in WEIGHT_OPTIONS.get(name, ())}
        chosen = {**METHODS[name], "ml_options": ml_options if name in taking else {}}
        methods[name] = Options(profile, weight_options=own, starts=starts, loss=loss, **chosen)
    return methods


def _report(spec: Spec, population: Population, given: Any) -> tuple[str, ...]:
    own = (*spec.parameters, *spec.derived)
    if given is None and not own:
        raise ModelError("The model has no parameter to study. Free one.")
    names = own if given is None else tuple(map(str, _listed("report", given)))
    moments = [name for name in names if "~~" in name and name in population.truth]
    check_known(names, [*own, *moments], "parameter of the fitted model")
    return names


def _sample_constraint_warnings(population: Population) -> list[str]:
    """A centred latent whose true mean is not 0, say, moves the intercepts from their values."""
    constraints = [c for c in population.spec.groups[0].constraints if not c.per_case]
    constraints = [c for c in constraints if c.penalty is None]
    draws = [draw_values(population, 1000, 0, k) for k in range(25 if constraints else 0)]
    warnings = []
    for constraint in constraints:
        bodies = np.array([evaluate_on(constraint.body, values) for values in draws])
        # The sd over 25 draws is five standard errors of their mean.
        if not constraint.holds(bodies.mean(), slack=bodies.std(ddof=1)):
            warnings.append(
                f"The design's population breaks '{constraint.name}' (its value is about "
                f"{bodies.mean():.2g}), so the parameters that absorb the difference, often "
                "intercepts, will look biased. Choose true intercepts, means and sds that keep it."
            )
    return warnings


def _identity(design: Design, plan: Plan, text: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Sizes, methods and the number of samples are no part of it, so a study can grow."""
    population, options = plan.population, next(iter(plan.methods.values()))
    profile = options.profile
    first_case = draw_values(population, 1, plan.seed, 0).values()
    distributions = (*population.shapes.values(), *population.shares.items())
    return {
        "model": [design.text, text],
        "design": [population.truth, [*map(repr, distributions)]],
        # NumPy may change its streams from one version to the next.
        "random numbers": [f"{np.ravel(value)[0]:.6g}" for value in first_case],
        "seed": int(plan.seed),
        "report": plan.report,
        "standard_errors": plan.standard_errors,
        "solver": [None if plan.fastest_first else profile.name, dict(profile.options)],
        "loss": None if options.loss == "squared" else options.loss,  # as older files have it
        **given,
    }


@explaining_keywords(NO_KEYWORDS)
def study(
    design: DesignLike,
    sizes: int | Sequence[int] | None = None,
    samples: int | None = None,
    methods: str | Sequence[str] | None = None,
    *,
    report: str | Sequence[str] | None = None,
    seed: int | None = None,
    standard_errors: bool = False,
    model: Model | str | None = None,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    weight_options: Mapping[str, Any] | None = None,
    ml_options: Mapping[str, Any] | None = None,
    loss: str = "squared",
    starts: int = 1,
    jobs: int | str = 1,
    checkpoint: PathName | None = None,
) -> Study:
    """Run a Monte Carlo study: draw many samples, and fit each by one or more methods.

    Parameters
    ----------
    design : Design, path or str
        A `Design`, a design file, or the name of a shipped example.
    sizes : int or list of int, optional
        The sample sizes. By default those of the design's ``study``, or else its ``n``.
    samples : int, optional
        The number of samples of each size. By default the design's, or else 100.
    methods : str or list of str, optional
        "laplace", "ml", or least squares with the weights "W1", "Wn", "Ww", "Wo" or "Wa". All get
        the same samples. By default the design's, or else "Ww", or "ml" if an outcome is
        ordinal, a count or censored.
    report : str or list of str, optional
        The parameters and ``:=`` quantities to record. By default the design's, or else all.
    seed : int, optional
        Seed for the samples. By default the design's.
    standard_errors : bool, default False
        Also record standard errors, and the coverage of the 95% intervals.
    model : Model or str, optional
        Fit this model instead of the design's, to study misspecification.
    solver : str, path or Pyomo solver, optional
        As in `Model.fit`. Without it and `solver_options`, least squares uses "schur", and
        "ipopt" where that fails.
    solver_options, weight_options, ml_options : dict, optional
        As in `Model.fit`. Each method takes the options that apply to it.
    loss : {"squared", "huber", "absolute"}, default "squared"
        As in `Model.fit`. Every method must be able to take it.
    starts : int, default 1
        The number of start values to try in each fit.
    jobs : int or str, default 1
        The number of processes, -1 for all cores, or the address of a Dask scheduler. The
        result does not depend on it.
    checkpoint : str or path, optional
        A file that records each finished fit. Repeat the call to resume an interrupted study.
        Sizes, samples and methods may change between calls. If another release of pyomo-sem
        made some of the fits, the study warns.

    Returns
    -------
    Study
        Its ``table()`` has the bias, sd and RMSE of each estimate.

    Raises
    ------
    DataError
        If the checkpoint is damaged or belongs to another study.

    Examples
    --------
    >>> sem.study("regression", sizes=50, samples=5, methods=["Ww", "ml"])
    <Study: 10 fits, of which 0 failed>
    """
    found = find_design(design)
    stated = {"sizes": sizes, "samples": samples, "methods": methods, "report": report}
    chosen: dict[str, Any] = {"sizes": found.n, "samples": 100, **found.study}
    chosen |= {name: value for name, value in stated.items() if value is not None}
    seed = found.seed if seed is None else seed
    for n in (ns := _listed("sizes", chosen["sizes"])):
        check_count("A sample size", n, least=2)
    check_replicates(chosen["samples"], "samples")
    check_count("seed", seed, least=0)
    check_jobs(jobs)
    if not isinstance(model, Model | str | None):
        raise ModelError(f"model must be a Model or a model's text, not {model!r}.")

    population = found.population
    text = found.text if model is None else model if isinstance(model, str) else model.text
    drawn = population.spec
    parsed, columns = parse(text), [*drawn.sources.values()]
    ordinal = ordinal_columns(parsed, columns, (), ignore_case=False)
    scales = {name: own for name, own in drawn.ordinal_scales if name in ordinal}
    if continuous := [name for name in ordinal if name not in scales]:
        raise ModelError(
            f"The model declares {listing(continuous)} ordered, but the design does not. "
            "Declare it in the design's model too."
        )
    spec = resolve(parsed, columns, categories=drawn.categories, ordinal_scales=scales.items())
    if spec.outcomes:
        ml_options = {**found.ml_options, **table_of("ml_options", ml_options or {})}
    options: dict[str, Any] = {
        "weight_options": table_of("weight_options", weight_options or {}),
        "ml_options": table_of("ml_options", ml_options or {}),
        "starts": starts,
    }
    chosen.setdefault("methods", "ml" if spec.outcomes else "Ww")
    names = [_method_name(name) for name in _listed("methods", chosen["methods"])]
    profile = find_profile("ipopt" if solver is None else solver, solver_options)
    for name in names:
        refuse_other_outcomes(spec, Options(profile, **METHODS[name]))
    plan = Plan(
        population,
        spec,
        _method_options(names, profile, loss=loss, **options),
        _report(spec, population, chosen.get("report")),
        seed,
        bool(standard_errors),
        fastest_first=solver is None and not solver_options,
    )
    warnings = _sample_constraint_warnings(population) if model is None else []

    store = None
    if checkpoint is not None:
        store = Checkpoint(checkpoint, _identity(found, plan, text, options), found.files)
    done = {trial.key: trial for trial in (store.resume() if store else ())}
    ns, numbers = [int(n) for n in ns], range(chosen["samples"])
    tasks = [
        (n, k, left)
        for n in ns
        for k in numbers
        if (left := [method for method in plan.methods if (n, method, k) not in done])
    ]
    for trials in run_tasks(partial(run_sample, plan), tasks, jobs, "Study"):
        if store:
            store.add(trials)
        done |= {trial.key: trial for trial in trials}
    ordered = [done[n, method, k] for n in ns for method in plan.methods for k in numbers]
    warnings += store.warnings(ordered) if store else []
    result = Study(plan, ordered, warnings, published_figures(found.published))
    warn(result.warnings)
    return result
